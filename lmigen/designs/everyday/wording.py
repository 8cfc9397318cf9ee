"""What each goal proves, in words."""

from lmigen.designs.everyday.declared import DeclaredPlant

OVERSHOOT = "its 2-norm never exceeds {overshoot} times its start"


def decays(declared: DeclaredPlant, decay: str) -> str:
    envelope = f"exp(-{decay} t)" if declared.continuous else f"{decay}^n in n steps"
    return (
        f"decays, when undisturbed, at least as fast as a multiple of {envelope}, and that multiple (the "
        "overshoot, in the 2-norm) is at most {overshoot}"
    )


def norm_bound(declared: DeclaredPlant, norm: str, channel: str) -> str:
    if not declared.moves:
        return f"the {'H-infinity' if norm == 'hinf' else 'H2'} norm {channel} is at most {{gamma}}"
    if norm == "hinf":
        return f"from rest, the energy gain (induced 2-norm) {channel} is at most {{gamma}}"
    # A time-varying system has no one H2 norm. This meaning holds for the transposed loop too.
    return (
        f"from rest, the gain {channel} for unit white noise that is independent of the parameters "
        "is at most {gamma}, as a root mean square over the noise and over time"
    )


def pole_bound(declared: DeclaredPlant, radius: float) -> str:
    bound = f"no pole is larger than {radius!r}"
    return f"with the parameters frozen, {bound}" if declared.moves else bound
