"""`TVPVAR`: the VAR with time-varying parameters."""
