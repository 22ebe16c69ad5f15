"""The share of trees that `--health` calls dead in whole images that its network never saw."""

from .common import data_folder, print_table
from .mapped_plots import mapped

_IMAGES = {
    "SOAP_061, mostly dead": "neon/SOAP_061_rgb.tif",
    "OSBS_029, mostly alive": "neon/OSBS_029_rgb.tif",
    "YELL, mostly alive": "neon/YELL_rgb.tif",
    "Perm plot 1, mostly alive": "perm/plot_01_rgb.tif",
    "Perm plot 7, mostly alive": "perm/plot_07_rgb.tif",
}


def main() -> None:
    rows = []
    for name, file in _IMAGES.items():
        crowns = mapped(image=data_folder() / file, health=True)
        rows.append([name, len(crowns), f"{(crowns['dead_probability'] >= 0.5).mean():.0%}"])
    print_table(["Image", "Trees found", "Called dead"], rows)


if __name__ == "__main__":
    main()
