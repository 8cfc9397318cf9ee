"""What a model file uses: parameters, unknowns, blocks, derivations and the update law."""
