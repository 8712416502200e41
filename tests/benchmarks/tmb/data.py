"""Turn Naomi's prepared tables into the data and starting values of the TMB template beside this file."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from elgm import Graph

BYM2_BLOCKS = ["rho_x", "rho_xs", "alpha_x", "alpha_xs"]
AR1_BLOCKS = ["rho_a", "rho_as", "alpha_a", "alpha_as"]
HYPERPARAMETER_START = {
    **{f"logit_phi_{block}": 2.582 if block.endswith("as") else 0.0 for block in BYM2_BLOCKS + AR1_BLOCKS},
    **{f"log_sigma_{block}": np.log(2.5) for block in BYM2_BLOCKS + AR1_BLOCKS},
    **{f"log_sigma_{block}": np.log(2.5) for block in ["alpha_xa", "ancrho_x", "ancalpha_x", "or_gamma"]},
    "log_sigma_lambda_x": 0.0,
    "log_sigma_rho_xa": np.log(0.5),
    "OmegaT_raw": 0.0,
    "log_betaT": 0.0,
}


def template_inputs(tables):
    """The template's data, and the element labels of each latent block (none if the block is left out)."""
    districts = pd.Index(tables["districts"].area_id)
    designs, labels = latent_blocks(tables, districts)
    data = {
        **{f"Z_{name}": design for name, design in designs.items()},
        **spatial_data(tables, districts),
        **process_data(tables["strata"], districts),
        **survey_data(tables),
        **anc_data(tables),
        **art_data(tables, districts),
    }
    return data, labels


def summing(groups, members, shape, weights=1.0):
    """The matrix that adds each member, times its weight, to its group."""
    groups, members = np.asarray(groups, int), np.asarray(members, int)
    matrix = sparse.csr_array((np.ones(len(groups)) * np.asarray(weights), (groups, members)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def averaging(groups, members, shape, weights):
    matrix = summing(groups, members, shape, weights)
    return sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix


def indicator_design(keys, levels, weights):
    rows = np.flatnonzero(keys.isin(levels))
    weights = np.broadcast_to(weights, len(keys))[rows]
    return summing(rows, levels.get_indexer(keys.iloc[rows]), (len(keys), len(levels)), weights), list(levels)


def age_design(levels, applies):
    levels = levels.where(applies > 0)
    return indicator_design(levels, pd.Index(np.unique(levels.dropna()).astype(int)), applies)


def latent_blocks(tables, districts):
    strata = tables["strata"]
    everyone, women = np.ones(len(strata)), strata.female_adult.to_numpy()
    by_sex, intercept = (sparse.csr_array(np.c_[everyone, women]), [0, 1]), (sparse.csr_array(np.c_[everyone]), [0])
    by_district = ["u_rho_x", "u_alpha_x", "ui_lambda_x", "ui_anc_rho_x", "ui_anc_alpha_x"]
    blocks = {
        **dict.fromkeys(["beta_rho", "beta_alpha", "beta_lambda"], by_sex),
        **dict.fromkeys(["beta_anc_rho", "beta_anc_alpha"], intercept),
        **dict.fromkeys(by_district, indicator_design(strata.area_id, districts, everyone)),
        **dict.fromkeys(["u_rho_xs", "u_alpha_xs"], indicator_design(strata.area_id, districts, women)),
        "u_alpha_xa": indicator_design(strata.area_id, districts, strata.child),
        "u_rho_a": age_design(strata.rho_age_level, everyone),
        "u_rho_as": age_design(strata.rho_age_level, women),
        "u_alpha_a": age_design(strata.alpha_age_level, everyone),
        "u_alpha_as": age_design(strata.alpha_age_level, women),
        "log_or_gamma": indicator_design(tables["attendance"].attend_area_id, districts, 1.0),
    }
    for name in tables["effects"].query("not included").effect:
        blocks[name] = sparse.csr_array((len(strata), 0)), []
    labels = {name: block_labels for name, (_, block_labels) in blocks.items()}
    labels |= {f"us_{block}": labels[f"u_{block}"] for block in BYM2_BLOCKS}
    return {name: design for name, (design, _) in blocks.items()}, labels


def spatial_data(tables, districts):
    pairs = list(zip(tables["neighbours"].area_id, tables["neighbours"].other_id, strict=True))
    structure = Graph.from_edges(pairs, nodes=list(districts)).structure()
    _, component = connected_components(structure, directed=False)
    members = [component == c for c in np.flatnonzero(np.bincount(component) > 1)]
    if len(members) == 1:
        members = [np.ones(len(districts))]
    constraints = np.reshape([row / (0.001 * row.sum()) for row in members], (-1, len(districts)))
    return {"Q": structure, "constraints": sparse.csr_array(constraints)}


def process_data(strata, districts):
    district, shape = districts.get_indexer(strata.area_id), (len(districts), len(strata))
    aged_15to49 = strata.population * strata.age_15to49
    spectrum_force = strata.spectrum_prevalence_15to49 * (1 - 0.7 * strata.spectrum_art_coverage_15to49)
    return {
        "population": strata.population,
        "district": district,
        "child": strata.child,
        "rho_offset": strata.logit_rho_offset,
        "alpha_offset": strata.logit_alpha_offset,
        "child_prevalence_ratio": strata.spectrum_prevalence / strata.spectrum_prevalence_female_15to49,
        "child_incidence_ratio": strata.spectrum_incidence / strata.spectrum_prevalence_female_15to49,
        "transmission_ratio": (strata.age_start >= 5) * strata.spectrum_incidence / spectrum_force,
        "mean_15to49": averaging(district, strata.stratum, shape, aged_15to49),
        "mean_women_15to49": averaging(district, strata.stratum, shape, aged_15to49 * strata.female_adult),
    }


def survey_data(tables):
    data = {}
    for source in ["prevalence", "art_coverage", "recency"]:
        rows, links = tables[f"survey_{source}"], tables[f"survey_{source}_strata"]
        data[f"sum_{source}"] = summing(links.observation, links.stratum, (len(rows), len(tables["strata"])))
        data[f"y_{source}"], data[f"m_{source}"] = rows["count"], rows["size"]
    return data


def anc_data(tables):
    strata, rows, links = tables["strata"], tables["anc"], tables["anc_strata"]
    clients = (strata.population * strata.asfr).to_numpy()[links.stratum.to_numpy(int)]
    return {
        "mean_anc": averaging(links.observation, links.stratum, (len(rows), len(strata)), clients),
        "anc_tested": rows.tested,
        "anc_positive": rows.positive,
        "anc_on_art": rows.on_art,
        "log_frr_plhiv": np.log(strata.frr_plhiv),
        "log_frr_already_art": np.log(strata.frr_already_art),
    }


def art_data(tables, districts):
    flows, groups, terms = tables["attendance"], tables["art_group_strata"], tables["art_terms"]
    reside = districts.get_indexer(flows.reside_area_id)
    return {
        "gamma_offset": flows.gamma_offset,
        "reside": reside,
        "sum_choices": summing(reside, flows.flow, (len(districts), len(flows))),
        "sum_group": summing(groups.group, groups.stratum, (groups.group.nunique(), len(tables["strata"]))),
        "term_group": terms.group,
        "term_flow": terms.flow,
        "sum_terms": summing(terms.observation, range(len(terms)), (len(tables["art"]), len(terms))),
        "art_current": tables["art"].art_current,
    }
