"""What a model is. Private; the public names are exported by `jaxssm`."""
