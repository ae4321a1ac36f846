"""Many runs of one plant: on threads or on a cluster, with checkpoints."""
