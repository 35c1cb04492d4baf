// A business cycle model with habits and two correlated shocks. It has states of each kind:
// linear exogenous ones (a, b), curved ones (c, k), and ones that feed only definitions (y, dy).
var y c k l r a b dy ddy;
varexo e_a e_b;
parameters beta sigma habit alpha delta psi rho_a rho_b;
beta = 0.98; sigma = 3; habit = 0.5; alpha = 0.33; delta = 0.05; psi = 2; rho_a = 0.9; rho_b = 0.6;

model;
# marginal = (c - habit*c(-1))^(-sigma);
[name='Euler']
marginal = beta*exp(b(+1) - b)*(c(+1) - habit*c)^(-sigma)*(1 + r(+1));
psi*l = marginal*(1 - alpha)*y/l;
y = exp(a)*k(-1)^alpha*l^(1 - alpha);
r = alpha*y/k(-1) - delta;
k = y - c + (1 - delta)*k(-1) - 0.1*STEADY_STATE(y)*exp(e_b);
a = rho_a*a(-1) + e_a;
b = rho_b*b(-1) + 0.1*a(-1) + e_b;
dy = y - y(-1);
ddy = dy - dy(-1);
end;

initval;
y = 1.8; c = 1.2; k = 9; l = 0.9; r = 0.02;
end;
steady(tolf=1e-13);

shocks;
var e_a; stderr 0.03;
var e_b; stderr 0.05;
corr e_a, e_b = 0.4;
end;

varobs dy r;
