"""The optimal control problem as plain data: CasADi only, no rockit and no solver."""
