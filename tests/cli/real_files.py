"""The flags that each real file needs, and the flag that its message names without them."""

FLAGS = {
    "series/becks_2005_panel_g.csv": (None, ""),
    "series/beninca_2009.csv": (None, ""),
    "series/beninca_2015.csv": (None, ""),
    "series/blasius_2020_C1.csv": (None, ""),
    "series/blasius_2020_C1_interpolated.csv": (None, ""),
    "field/Hare_Lynx.csv": (None, ""),
    "field/chemostat_C1.csv": ("--species", "--species|algae,rotifers|--resample"),
    "field/Maizuru_dominant_sp.csv": ("--species", "--covariates|surf.t,bot.t|--resample"),
    "field/lakeWAplankton.csv": (
        "--species",
        "--species|diatoms,unicells,cyclops|--covariates|temp",
    ),
    "field/knz_001d.csv": (
        "--by",
        "--by|subplot|--absent|zero|--species|andropogon gerardii,sorghastrum nutans,ambrosia "
        "psilostachya",
    ),
    "field/predator_prey_density.tsv": (
        "--by",
        "--by|treatment,replicate|--species|ciliate_per_ml,worm_per_ml,OD",
    ),
}
