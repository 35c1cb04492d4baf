// A business cycle model whose two shocks have volatilities written in its equations.
var y c x l k a d sa sd;
varexo e_a e_d u_a u_d;
parameters alpha beta delta gamma psi rho_a rho_d rho_s eta;
alpha = 0.33; beta = 0.99; delta = 0.025; gamma = 4; psi = 1;
rho_a = 0.9; rho_d = 0.8; rho_s = 0.9; eta = 0.2;

model;
exp(d - gamma*c) = beta*exp(d(+1) - gamma*c(+1))*(alpha*exp(y(+1) - k) + 1 - delta);
exp(psi*l + gamma*c) = (1 - alpha)*exp(y - l);
y = a + alpha*k(-1) + (1 - alpha)*l;
exp(k) = (1 - delta)*exp(k(-1)) + exp(x);
exp(y) = exp(c) + exp(x);
a = rho_a*a(-1) + exp(sa)*e_a;
d = rho_d*d(-1) + exp(sd)*e_d;
sa = rho_s*sa(-1) + eta*u_a;
sd = rho_s*sd(-1) + eta*u_d;
end;

initval;
y = 1; c = 0.7; x = -0.5; l = -0.5; k = 3;
end;

shocks;
var e_a; stderr 0.007;
var e_d; stderr 0.01;
var u_a; stderr 1;
var u_d; stderr 1;
var y; stderr 0.001;
var c; stderr 0.0005;
var l; stderr 0.001;
end;

varobs y c l;
