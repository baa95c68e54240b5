"""The ways to compute the blocks of one entity's tensor."""
