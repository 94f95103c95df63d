"""From a network file to a folder that Docker Compose or Kubernetes runs."""
