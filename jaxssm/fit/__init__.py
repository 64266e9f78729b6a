"""Maximum likelihood. Private; the public names are exported by `jaxssm`."""
