"""The Gymnasium environments: a single env, and a vector env that steps many copies at once."""
