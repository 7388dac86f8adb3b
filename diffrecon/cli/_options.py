"""The flags that several commands share."""

import click

from diffrecon.cli._shell import COUNT, PATH, together

method_options = together(
    click.option("--iterations", type=COUNT, help="By default, enough for a sharp image."),
    click.option("--tolerance", type=float, help="Stop once an iteration changes the image by this fraction."),
    click.option("--subsets", type=COUNT, help="Ordered subsets of the views."),
    click.option(
        "--extrapolate", type=click.Choice(["mpe", "rre"]), help="Accelerate, with a jump every four iterations."
    ),
    click.option("--filter", help="For fbp: ramp (default), shepp-logan, cosine, hamming or hann."),
    click.option(
        "--cutoff",
        type=float,
        help="As a fraction: fbp's highest frequency, or least-squares' least singular value.",
    ),
    click.option("--relaxation", type=float, help="The step's length."),
    click.option(
        "--prior",
        help="A Gibbs potential such as log-cosh or huber, relative-difference, total-variation or bowsher; for "
        "fista, admm and pdhg also wavelet, haar, tgv or, for MRI's frames, low-rank.",
    ),
    click.option("--weight", type=float, help="Of the prior, of tv, or of cgls's damping. By default, from the data."),
    click.option(
        "--scale", type=float, help="The prior's, in image units, by default from the data; or kernel-em's sigma."
    ),
    click.option(
        "--guide",
        type=PATH,
        multiple=True,
        help="A side image such as MR, for bowsher (then the default), kernel-em or a model. It may be repeated.",
    ),
)

scan_options = together(
    click.option("--geometry", type=PATH, help="A YAML file, for data that do not give their geometry."),
    click.option("--arc", type=float, help="Degrees over which the views are spread, the end excluded."),
    click.option("--start-angle", type=float, help="Of the first view, with --arc."),
    click.option("--angles", type=PATH, help="A text file of degrees, one for each view."),
    click.option("--spacing", type=float, help="A detector bin's size."),
    click.option("--source-to-origin", type=float, help="For a fan or cone beam."),
    click.option("--source-to-detector", type=float, help="For a fan or cone beam."),
    click.option("--center", type=float, help="The column of the rotation axis. By default, found from the data."),
    click.option(
        "--values",
        type=click.Choice(["counts", "transmission", "integrals"], case_sensitive=False),
        help="What CT data are. By default, judged from the whole stack.",
    ),
    click.option("--flats", type=PATH, help="Open-beam frames, or a blank scan."),
    click.option("--darks", type=PATH, help="Frames without the beam."),
    click.option(
        "--stripes", type=click.IntRange(min=3), help="Remove rings, with a median over this many bins, such as 11."
    ),
    click.option(
        "--axis",
        type=click.Choice(["vertical", "horizontal"], case_sensitive=False),
        help="How the rotation axis runs in the frames. By default, found from the data.",
    ),
    click.option("--keep-zingers", is_flag=True, help="Leave single bright pixels as they are."),
    click.option("--keep-drift", is_flag=True, help="Do not follow the beam's intensity through the scan."),
    click.option(
        "--paganin",
        type=(float, float, float),
        metavar="DELTA/BETA DISTANCE ENERGY",
        callback=lambda _, __, given: given and dict(zip(("delta_beta", "distance", "energy"), given)),
        help="Retrieve the phase. The distance from the object to the detector is in mm, and the energy in keV.",
    ),
    click.option("--variable", help="Which array of a .mat or .npz file."),
    click.option(
        "--energy-window",
        type=COUNT,
        multiple=True,
        callback=lambda _, __, chosen: chosen[0] if len(chosen) == 1 else chosen or None,
        help="Which of a SPECT file's. By default, the photopeak. Repeat it to add several peaks.",
    ),
    click.option("--trajectory-unit", help="Of an ISMRMRD file, such as 'cycles per pixel'. By default, judged."),
    click.option("--collimator", type=(float, float), metavar="SLOPE INTERCEPT", help="For SPECT: σ against distance."),
    click.option(
        "--holes",
        type=(float, float),
        metavar="DIAMETER LENGTH",
        help="In place of --collimator: those of its lead holes.",
    ),
)

model_options = together(
    click.option("--size", type=COUNT, help="Pixels across the image. By default, one for each bin; in PET, for two."),
    click.option("--pixel-size", type=float, help="By default, what keeps the field of view."),
    click.option("--image-model", help="joseph (default), pixel, strip, bilinear, biquadratic, blob or angle-of-view."),
    click.option("--attenuation", type=PATH, help="For PET and SPECT: a map per mm or cm, or a CT."),
    click.option(
        "--scatter/--no-scatter",
        default=None,
        help="Model scatter. By default, in PET with a map and in SPECT with side windows.",
    ),
    click.option("--beam-hardening", is_flag=True, help="For CT: remove cupping, by a curve found from the scan."),
    click.option("--metal", is_flag=True, help="For CT: remove the streaks of metal, and keep the metal."),
    click.option("--field-map", type=PATH, help="For MRI: an image of the off-resonance in Hz."),
    click.option(
        "--energy",
        type=float,
        help="In keV, to convert a CT. By default 511 for PET, and the window's or 140 for SPECT.",
    ),
)

unit_options = together(
    click.option("--calibration-factor", type=float, help="The Bq/ml for one count per mm and second in the image."),
    click.option("--sensitivity", type=float, help="In its place, for SPECT: a head's counts per second for each MBq."),
    click.option("--duration", type=float, help="Seconds of a PET scan, or of a SPECT view. By default, the file's."),
    click.option("--span", type=float, help="Seconds that all views of a SPECT scan took. By default, the file's."),
    click.option("--half-life", type=float, help="The tracer's, in seconds. By default, the file's."),
    click.option("--suv", is_flag=True, help="Give standardised uptake values. The next three default to the file's."),
    click.option("--dose", type=float, help="What was injected, in MBq."),
    click.option("--delay", type=float, help="Seconds from the injection to the scan's start."),
    click.option("--body-weight", type=float, help="In kg."),
    click.option("--beds", type=float, multiple=True, help="For each bed position, its height along the slices in mm."),
)
