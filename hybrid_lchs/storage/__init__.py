"""The stored formats, checkpoints and export manifests, with every version that was released."""
