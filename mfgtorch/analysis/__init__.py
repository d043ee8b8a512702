"""What users ask of an equilibrium: its derivatives, its responses, and whether there are others."""
