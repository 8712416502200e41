// The simplified Naomi model in TMB, as a baseline for speed. Its data come from data.py.
// A latent block that the model leaves out has length 0, and so has its design matrix's width.
#include <TMB.hpp>

template <class Type> using Sparse = Eigen::SparseMatrix<Type>;

template <class Type> vector<Type> times(const Sparse<Type>& map, const vector<Type>& x) {
  return (map * x.matrix()).array();
}

template <class Type> vector<Type> expit(const vector<Type>& x) { return Type(1) / (Type(1) + exp(-x)); }

// Log densities. Those of hyperparameters are on the unconstrained scale.

template <class Type> Type half_normal(Type log_sigma, double scale) {
  return log(Type(2)) + dnorm(exp(log_sigma), Type(0), Type(scale), true) + log_sigma;
}

template <class Type> Type normal(const vector<Type>& x, Type sd) {
  return -Type(0.5) * (x * x).sum() / (sd * sd) - Type(x.size()) * (log(sd) + Type(0.5 * log(2 * M_PI)));
}

template <class Type> Type iid(const vector<Type>& u, Type log_sigma, double scale = 2.5) {
  return half_normal(log_sigma, scale) + normal(u, exp(log_sigma));
}

template <class Type> Type ar1(const vector<Type>& u, Type logit_phi, Type log_sigma) {
  Type total = half_normal(log_sigma, 2.5) + dnorm(logit_phi, Type(0), Type(2.582), true);
  if (u.size() == 0) return total;
  return total - density::SCALE(density::AR1(Type(2) * invlogit(logit_phi) - Type(1)), exp(log_sigma))(u);
}

// Each row of `constraints` is a soft sum to zero, divided by its sd. The structured part's constant is dropped.
template <class Type>
Type bym2(const vector<Type>& u, const vector<Type>& us, Type logit_phi, Type log_sigma, const Sparse<Type>& Q,
          const Sparse<Type>& constraints) {
  Type phi = invlogit(logit_phi), sigma = exp(log_sigma);
  Type total = half_normal(log_sigma, 2.5) + Type(0.5) * log(phi * (Type(1) - phi)) - Type(log(M_PI));
  if (u.size() == 0) return total;
  vector<Type> sums = times(constraints, us), unstructured = u - sigma * sqrt(phi) * us;
  total -= Type(0.5) * ((us * times(Q, us)).sum() + (sums * sums).sum());
  return total + normal(unstructured, sigma * sqrt(Type(1) - phi));
}

// The binomial coefficient is constant, so it is dropped.
template <class Type> Type xbin(const vector<Type>& y, const vector<Type>& m, const vector<Type>& p) {
  return (y * log(p) + (m - y) * log(Type(1) - p)).sum();
}

#define BYM2_PARAMETERS(name) \
  PARAMETER_VECTOR(u_##name); PARAMETER_VECTOR(us_##name); PARAMETER(logit_phi_##name); PARAMETER(log_sigma_##name); \
  log_density += bym2(u_##name, us_##name, logit_phi_##name, log_sigma_##name, Q, constraints); \
  DATA_SPARSE_MATRIX(Z_u_##name)

#define AR1_PARAMETERS(name) \
  PARAMETER_VECTOR(u_##name); PARAMETER(logit_phi_##name); PARAMETER(log_sigma_##name); \
  log_density += ar1(u_##name, logit_phi_##name, log_sigma_##name); \
  DATA_SPARSE_MATRIX(Z_u_##name)

#define IID_PARAMETERS(name, log_sigma, scale) \
  PARAMETER_VECTOR(name); PARAMETER(log_sigma); \
  log_density += iid(name, log_sigma, scale); \
  DATA_SPARSE_MATRIX(Z_##name)

#define FIXED_PARAMETERS(name) \
  PARAMETER_VECTOR(name); \
  log_density += normal(name, Type(5)); \
  DATA_SPARSE_MATRIX(Z_##name)

#define EFFECT(name) times(Z_##name, name)

template <class Type> Type objective_function<Type>::operator()() {
  Type log_density = 0;

  // Priors
  DATA_SPARSE_MATRIX(Q); DATA_SPARSE_MATRIX(constraints);
  FIXED_PARAMETERS(beta_rho); FIXED_PARAMETERS(beta_alpha); FIXED_PARAMETERS(beta_lambda);
  FIXED_PARAMETERS(beta_anc_rho); FIXED_PARAMETERS(beta_anc_alpha);
  BYM2_PARAMETERS(rho_x); BYM2_PARAMETERS(rho_xs); BYM2_PARAMETERS(alpha_x); BYM2_PARAMETERS(alpha_xs);
  AR1_PARAMETERS(rho_a); AR1_PARAMETERS(rho_as); AR1_PARAMETERS(alpha_a); AR1_PARAMETERS(alpha_as);
  IID_PARAMETERS(u_alpha_xa, log_sigma_alpha_xa, 2.5);
  IID_PARAMETERS(ui_lambda_x, log_sigma_lambda_x, 1.0);
  IID_PARAMETERS(ui_anc_rho_x, log_sigma_ancrho_x, 2.5);
  IID_PARAMETERS(ui_anc_alpha_x, log_sigma_ancalpha_x, 2.5);
  IID_PARAMETERS(log_or_gamma, log_sigma_or_gamma, 2.5);
  PARAMETER(log_sigma_rho_xa); PARAMETER(OmegaT_raw); PARAMETER(log_betaT);
  log_density += half_normal(log_sigma_rho_xa, 0.5) + half_normal(log_betaT, 1.0);
  log_density += dnorm(OmegaT_raw, Type(0), Type(1), true);

  // Prevalence, coverage and incidence in each stratum
  DATA_VECTOR(population); DATA_IVECTOR(district); DATA_IVECTOR(child);
  DATA_VECTOR(rho_offset); DATA_VECTOR(alpha_offset);
  DATA_VECTOR(child_prevalence_ratio); DATA_VECTOR(child_incidence_ratio); DATA_VECTOR(transmission_ratio);
  DATA_SPARSE_MATRIX(mean_women_15to49); DATA_SPARSE_MATRIX(mean_15to49);
  vector<Type> logit_rho =
      EFFECT(beta_rho) + EFFECT(u_rho_x) + EFFECT(u_rho_xs) + EFFECT(u_rho_a) + EFFECT(u_rho_as) + rho_offset;
  vector<Type> logit_alpha = EFFECT(beta_alpha) + EFFECT(u_alpha_x) + EFFECT(u_alpha_xs) + EFFECT(u_alpha_a) +
                             EFFECT(u_alpha_as) + EFFECT(u_alpha_xa) + alpha_offset;
  vector<Type> rho = expit(logit_rho), alpha = expit(logit_alpha);
  vector<Type> rho_women = times(mean_women_15to49, rho);
  for (int i = 0; i < rho.size(); i++)
    if (child(i)) rho(i) = child_prevalence_ratio(i) * rho_women(district(i));
  vector<Type> treated = rho * alpha, infectious = rho - Type(0.7) * treated;
  vector<Type> force = times(mean_15to49, infectious), log_ratio = EFFECT(beta_lambda) + EFFECT(ui_lambda_x);
  vector<Type> lambda = transmission_ratio * force(district) * exp(log_ratio);
  for (int i = 0; i < rho.size(); i++)
    if (child(i)) lambda(i) += child_incidence_ratio(i) * rho_women(district(i));
  vector<Type> plhiv = population * rho, on_art = population * treated, infections = lambda * (population - plhiv);

  // Surveys
  DATA_SPARSE_MATRIX(sum_prevalence); DATA_VECTOR(y_prevalence); DATA_VECTOR(m_prevalence);
  DATA_SPARSE_MATRIX(sum_art_coverage); DATA_VECTOR(y_art_coverage); DATA_VECTOR(m_art_coverage);
  DATA_SPARSE_MATRIX(sum_recency); DATA_VECTOR(y_recency); DATA_VECTOR(m_recency);
  Type omega = Type(130.0 / 365) + OmegaT_raw * Type(24.0 / 365 / (2 * 1.959963984540054));
  Type beta_t = Type(1e-5) * exp(log_betaT);
  vector<Type> p_prevalence = times(sum_prevalence, plhiv) / times(sum_prevalence, population);
  vector<Type> p_coverage = times(sum_art_coverage, on_art) / times(sum_art_coverage, plhiv);
  vector<Type> hazard = times(sum_recency, infections) / times(sum_recency, plhiv) * (omega - beta_t) + beta_t;
  vector<Type> p_recent = Type(1) - exp(-hazard);
  log_density += xbin(y_prevalence, m_prevalence, p_prevalence) + xbin(y_art_coverage, m_art_coverage, p_coverage) +
                 xbin(y_recency, m_recency, p_recent);

  // Antenatal clinics
  DATA_SPARSE_MATRIX(mean_anc); DATA_VECTOR(anc_tested); DATA_VECTOR(anc_positive); DATA_VECTOR(anc_on_art);
  DATA_VECTOR(log_frr_plhiv); DATA_VECTOR(log_frr_already_art);
  vector<Type> logit_anc_rho = logit_rho + log_frr_plhiv + EFFECT(beta_anc_rho) + EFFECT(ui_anc_rho_x);
  vector<Type> logit_anc_alpha = logit_alpha + log_frr_already_art + EFFECT(beta_anc_alpha) + EFFECT(ui_anc_alpha_x);
  vector<Type> anc_rho = expit(logit_anc_rho), anc_treated = anc_rho * expit(logit_anc_alpha);
  vector<Type> p_positive = times(mean_anc, anc_rho), p_on_art = times(mean_anc, anc_treated) / p_positive;
  log_density += xbin(anc_positive, anc_tested, p_positive) + xbin(anc_on_art, anc_positive, p_on_art);

  // ART counts. Strata are summed within their district before they meet the flows.
  DATA_VECTOR(gamma_offset); DATA_IVECTOR(reside); DATA_SPARSE_MATRIX(sum_choices);
  DATA_SPARSE_MATRIX(sum_group); DATA_IVECTOR(term_group); DATA_IVECTOR(term_flow);
  DATA_SPARSE_MATRIX(sum_terms); DATA_VECTOR(art_current);
  vector<Type> log_odds = EFFECT(log_or_gamma) + gamma_offset, odds = exp(log_odds);
  vector<Type> gamma = odds / times(sum_choices, odds)(reside), share = gamma(term_flow);
  vector<Type> squares = on_art * treated;
  vector<Type> term_mean = share * times(sum_group, on_art)(term_group);
  vector<Type> term_variance = term_mean - share * share * times(sum_group, squares)(term_group);
  vector<Type> mean = times(sum_terms, term_mean), sd = sqrt(times(sum_terms, term_variance));
  for (int i = 0; i < mean.size(); i++) log_density += dnorm(art_current(i), mean(i), sd(i), true);

  return -log_density;
}
