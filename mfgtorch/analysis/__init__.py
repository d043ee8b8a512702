"""What users ask of an equilibrium: its derivatives, its responses, and any others."""
