"""The methods by name. It imports nothing, so that ``--help`` stays quick."""

_LOOP, _PRIOR = ("iterations", "tolerance", "extrapolate"), ("prior", "weight", "scale")
#: The settings that each method takes.
METHODS = {
    "fbp": ("filter", "cutoff"),
    "fourier": (),
    "backprojection": (),
    **dict.fromkeys(("art", "sart", "sirt", "mart"), (*_LOOP, "relaxation")),
    "cgls": (*_LOOP, "weight"),
    "tv": (*_LOOP, "weight"),
    **dict.fromkeys(("fista", "admm"), (*_LOOP, *_PRIOR)),
    "pdhg": (*_LOOP, "subsets", *_PRIOR),
    "least-squares": ("cutoff",),
    "minimum-variance": ("iterations", "scale"),
    "mlem": (*_LOOP, "relaxation"),
    "osem": (*_LOOP, "subsets", "relaxation"),
    "ems": _LOOP,
    **dict.fromkeys(("map-osl", "map-em", "transmission-ml"), (*_LOOP, "subsets", *_PRIOR)),
    **dict.fromkeys(("bsrem", "svrg"), (*_LOOP, "subsets", "relaxation", *_PRIOR)),
}
#: With those that work only with a guide.
ALL_METHODS = METHODS | {"kernel-em": (*_LOOP, "subsets", "scale")}
#: Those that weigh each datum by its noise.
WEIGHING = ("sirt", "cgls", "tv", "fista", "admm", "pdhg", "minimum-variance")
SETTINGS = sorted({name for names in METHODS.values() for name in names})
