"""The acados back end: translation, generated code, and the running solver."""
