// A Phillips curve around a productivity trend, which is a random walk if rho_a is one.
var a x pi y;
varexo e_a e_x e_p;
parameters rho_a rho_x beta kappa;
rho_a = @{rho_a};  rho_x = 0.7;  beta = 0.99;  kappa = 0.3;

model(linear);
a = rho_a*a(-1) + 0.2*x(-1) + e_a;
x = rho_x*x(-1) + e_x;
pi = 0.5*beta*pi(+1) + 0.3*pi(-1) + kappa*x + e_p + 0.1;
y = 2*a + x;
end;

steady_state_model;
a = 0;  x = 0;  y = 0;  pi = 0.1/(0.7 - 0.5*beta);
end;

shocks;
var e_a; stderr 0.4;
var e_x; stderr 0.8;
var e_p; stderr 0.3;
corr e_a, e_x = 0.25;
var y; stderr 0.2;
end;

varobs y pi;
