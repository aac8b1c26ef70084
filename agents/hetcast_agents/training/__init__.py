"""Training an agent in resumable stages, and the folder in which a training run is stored."""
