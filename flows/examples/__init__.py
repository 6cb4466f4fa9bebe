"""What `flexbid init` writes: a blank workspace, or an example."""
