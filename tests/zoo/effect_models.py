"""The zoo's models that show an effect."""

from elgm import IID, Flat, Formula, Gaussian, Model
from tests.zoo.scoring import Case, table

FLAT = Flat()


def cake():
    data = table("cake")
    batches = IID("replicate", sigma=FLAT) + IID("recipe", replicate="replicate", sigma=FLAT)
    eta = Formula("recipe * temperature", FLAT) + batches
    names = {"sd_replicate": "replicate.sigma", "sd_recipe_replicate": "recipe.sigma", "sigma": "gaussian.sigma"}
    return Case(Model(Gaussian(eta, FLAT), outputs={"eta": eta}), data, data["angle"], names)
