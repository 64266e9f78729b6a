"""`show_config`."""

from importlib import metadata

from jaxssm.native import devices


def show_config() -> None:
    """Prints the versions, the devices, the precision and the back end."""
    versions = []
    for name in ("jaxssm", "jax", "numpyro", "optax", "arviz"):
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            versions.append(f"{name} not installed")
    for label, text in ({"versions": ", ".join(versions)} | devices.describe()).items():
        print(f"{label:<14}{text}")
