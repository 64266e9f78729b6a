"""Reports how jaxssm is installed, as for a bug report."""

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
    report = {"versions": ", ".join(versions)} | devices.describe()
    for label, text in report.items():
        print(f"{label:<14}{text}")
