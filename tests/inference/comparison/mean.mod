// y ~ N(mu, 1) with a standard normal prior. Version 0.1.0 wrote mean.nc from this file and the data
// 1, 2, 3, 2, 1, 3, by: pfjax estimate mean.mod --data y.csv --mode --output mean
var y;
varexo e;
parameters mu;
mu = 0;

model(linear);
y = mu + e;
end;

shocks;
var e; stderr 1;
end;

varobs y;

estimated_params;
mu, normal_pdf, 0, 1;
end;
