cmake_minimum_required(VERSION 3.13)
project(mpc C ASM)

if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    set(CMAKE_BUILD_TYPE Release)
endif()

add_library(mpc STATIC mpc.c @SOURCES@)
target_include_directories(mpc PUBLIC . PRIVATE @INCLUDES@)
target_compile_options(mpc PRIVATE -w -fno-math-errno @FLAGS@)
target_link_libraries(mpc PUBLIC m)

add_executable(mpc_main main.c)
target_link_libraries(mpc_main PRIVATE mpc)
