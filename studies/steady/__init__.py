"""Steady states, their continuation, and the linear and control-affine forms of a plant."""
