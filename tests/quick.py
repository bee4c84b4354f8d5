"""The tests that `pytest -m quick` runs: every part of tmjax against independent truth, in a few minutes.

Each entry is a file, or the beginning of the names of some of its tests. Compiling takes most of the time, so
a test belongs here if it checks something new with a program that the others compile anyway.
"""

QUICK = (
    # Reading data, against pandas and the libraries of each format.
    "data/test_agency_files.py",
    "data/test_blocks.py",
    "data/test_containers.py",
    "data/test_epa.py",
    "data/test_files.py",
    "data/test_long_tables.py",
    # The margins, against R, high precision and quadrature.
    "margins/test_gev.py",
    "margins/test_posterior.py::test_a_pareto_tail_has_its_exact_posterior",
    "margins/test_posterior.py::test_a_trend_is_averaged_over_by_its_exact_probability",
    "margins/test_transforms.py",
    # The likelihood and its six engines, against 80 digits, R and the sum over all partitions.
    "model/test_deep_likelihood.py::test_both_algebras_give_the_reference_values",
    "model/test_likelihood.py::test_reference_values",
    "model/test_reference.py",
    # Trees, priors, simulation and estimators, against enumeration, known laws and R.
    "model/test_deep_prior.py",
    "model/test_deep_trees.py",
    "model/test_distribution.py::test_draws_follow_the_distribution_function",
    "model/test_maximum_likelihood.py::test_estimates_errors_and_intervals_match_an_independent_optimiser",
    "model/test_pairwise.py::test_matches_r",
    "model/test_simulate.py::test_rows_have_frechet_margins_and_the_right_copula",
    "model/test_trees.py",
    # The families, against SciPy and quadrature in high precision.
    "families/test_laws.py",
    "families/test_regions.py::test_any_logistic_event",
    # The samplers, against exact posteriors and detailed balance.
    "mcmc/test_checker.py::test_a_fault_is_named[split_without",
    "mcmc/test_checker.py::test_every_built_in_move_passes[split_merge",
    "mcmc/test_deep_posterior.py::test_the_exact_posterior[weight 1-default",
    "mcmc/test_posterior.py::test_the_exact_posterior[auto-D5",
    "mcmc/test_posterior.py::test_the_exact_posterior[paper-D5",
    "mcmc/test_posterior.py::test_the_exact_posterior[tempered-D5",
    "mcmc/test_sample.py::test_a_run_goes_on_from_its_state_exactly[on a ladder",
    "mcmc/test_sample.py::test_a_run_goes_on_from_its_state_exactly[paper",
    # Summaries, predictions and comparisons, against counting, closed forms and quadrature.
    "comparison/test_scores.py::test_leave_one_out_matches_quadrature",
    "posterior/test_clades.py",
    "posterior/test_diagnostics.py",
    "prediction/test_aqi.py",
    "prediction/test_joint_tail.py",
    "prediction/test_years.py::test_a_year_of_months_has_the_closed_form",
    "prediction/test_predict.py::test_exceedance_averages_the_exact_probabilities[-",
    "prediction/test_return_levels.py::test_simulated_levels_have_their_exact_probability",
    "report/test_adequacy.py",
    # A whole fit, its files, its report, the command and the study.
    "experiments/test_simulation_study.py::TestCommittedResults",
    "study/test_jobs.py",
    "study/test_study.py::test_the_summary_pairs",
    "posterior/test_damaged_files.py",
    "posterior/test_storage.py::test_a_round_trip_loses_nothing",
    "posterior/test_storage.py::test_format_1_opens_whole",
    "posterior/test_storage.py::test_format_2_opens_whole",
    "posterior/test_storage.py::test_format_3_opens_whole",
    "posterior/test_storage.py::test_format_4_opens_whole_and_goes_on[whole",
    "report/test_figures.py",
    "report/test_page.py::test_out_writes_a_whole_page",
    "test_command.py::test_json_is_alone_on_standard_output_and_is_saved",
    "test_fit.py::test_a_fit_is_labelled_and_matches_the_exact_posterior",
)
