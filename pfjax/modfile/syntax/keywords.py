"""The words that start Dynare's statements and blocks, and those that pfjax refuses."""

DECLARATIONS = {
    "var": "variable",
    "varexo": "shock",
    "varexo_det": "deterministic",
    "parameters": "parameter",
    "trend_var": "trend",
    "log_trend_var": "log_trend",
}


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _each(text: str, feature: str) -> dict[str, str]:
    return dict.fromkeys(text.split(), feature)


BLOCKS = words("""
    model steady_state_model initval endval histval shocks mshocks heteroskedastic_shocks
    estimated_params estimated_params_init estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends filter_initial_state homotopy_setup shock_groups
    init2shocks osr_params_bounds optim_weights conditional_forecast_paths svar_identification
    moment_calibration irf_calibration ramsey_constraints generate_irfs matched_moments
    matched_irfs matched_irfs_weights occbin_constraints epilogue model_replace pac_target_info
""")

# Each keyword here changes the model wherever it stands, and maps to the feature that pfjax lacks.
REFUSED = {
    **_each("ramsey_model ramsey_policy ramsey_constraints", "Ramsey policy"),
    **_each("discretionary_policy", "optimal policy under discretion"),
    **_each("occbin_constraints occbin_setup occbin_solver", "occasionally binding constraints"),
    **_each("external_function", "external functions"),
    **_each("model_remove model_replace var_remove", "editing a model after its block"),
    **_each("var_expectation_model pac_model pac_target_info", "VAR and PAC expectations"),
    **_each("markov_switching ms_estimation sbvar", "Markov-switching VARs"),
    **_each("filter_initial_state", "a filter's initial state set in the file"),
}

# These are skipped with a warning if the file has a stochastic command, and refused if it has none.
OTHER_PURPOSES = {
    **_each(
        """simul perfect_foresight_setup perfect_foresight_solver extended_path mshocks
        perfect_foresight_with_expectation_errors_setup
        perfect_foresight_with_expectation_errors_solver""",
        "perfect foresight",
    ),
    **_each("planner_objective", "Ramsey policy"),
    **_each("osr", "optimal simple rules"),
}

_OTHER_COMMANDS = words("""
    predetermined_variables model_local_variable change_type varobs varexobs unit_root_vars sigma_e
    periods dsample set_time data steady check resid model_info model_diagnostics model_options
    stoch_simul estimation method_of_moments calib_smoother identification dynare_sensitivity
    sensitivity forecast conditional_forecast plot_conditional_forecast det_cond_forecast
    shock_decomposition realtime_shock_decomposition plot_shock_decomposition
    initial_condition_decomposition squeeze_shock_decomposition smoother2histval model_comparison
    prior_function posterior_function rplot dynatype dynasave initval_file histval_file
    load_params_and_steady_state save_params_and_steady_state compilation_setup
    write_latex_dynamic_model write_latex_static_model write_latex_original_model
    write_latex_steady_state_model print_bytecode_dynamic_model print_bytecode_static_model
    evaluate_planner_objective osr_params occbin_graph occbin_write_regimes bvar_density
    bvar_forecast bvar_irf svar svar_global_identification_check ms_simulation ms_compute_mdd
    ms_compute_probabilities ms_irf ms_forecast ms_variance_decomposition var_model
    trend_component_model
""")
COMMANDS = _OTHER_COMMANDS.union(DECLARATIONS, REFUSED, OTHER_PURPOSES) - BLOCKS


def refusal(feature: str, word: str) -> str:
    return f"pfjax does not support {feature} (`{word}`). Use Dynare for it, or remove it."
