% Prints Dynare's log-likelihood of cases/istc.mod at the point below, which test_istc.py takes as a
% floor for the maximum. With Dynare on Octave's path, run `octave istc_maximum.m`.
root = fullfile(fileparts(mfilename('fullpathext')), '..', '..', '..');
root = canonicalize_file_name(root);
text = fileread(fullfile(root, 'tests', 'cases', 'istc.mod'));
% Without priors, Dynare reports the likelihood alone.
text = [text(1:strfind(text, 'estimated_params;') - 1), strjoin({
  'estimated_params;'
  'rho, 0.9998693; beta, 0.9999; psi, 1.113525; theta, 0.003600686; zeta, 0.002695126;'
  'alpha, 0.2058124; stderr e_a, 0.009082213; stderr e_u, 0.005581667; stderr e_d, 0.01273229;'
  'stderr dlogy, 1e-8; stderr dlogx, 0.01206813; stderr logl, 1e-8;'
  'end;'
  'estimation(datafile=observed, order=1, mode_compute=0, mh_replic=0, lik_init=1, nograph);'
}', "\n")];
data = dlmread(fullfile(root, 'pfjax', 'data', 'us', 'observables_2007.csv'), ',', 1, 1);
[dlogp, dlogy, dlogx, logl] = num2cell(data, 1){:};
mkdir(folder = tempname());
cd(folder);
save('-v6', 'observed.mat', 'dlogp', 'dlogy', 'dlogx', 'logl');
file = fopen('istc.mod', 'w');
fputs(file, text);
fclose(file);
dynare istc
