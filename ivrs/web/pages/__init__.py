"""A module for each part of the web view. Importing one adds its routes."""
