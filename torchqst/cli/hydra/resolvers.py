"""The paper's step sizes depend on the start and the bond; its experiments look them up here."""

from omegaconf import OmegaConf


def _is_spectral(init: str) -> bool:
    return init.endswith("SpectralInit")


def _mu0(solver: str, init: str, max_bond: object) -> float:
    """The paper gives bonds 1 and 4; any other takes the value for 4."""
    if solver == "psgd":
        return 10.0 if _is_spectral(init) else 5 / 4
    return (5 / 4 if max_bond == 1 else 5 / 8) / (2 if _is_spectral(init) else 1)


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("paper_mu0", _mu0, replace=True)
    OmegaConf.register_new_resolver(
        "paper_scaled", lambda init: not _is_spectral(init), replace=True
    )
