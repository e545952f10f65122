"""The whole job: transform, screen, cluster, test."""
