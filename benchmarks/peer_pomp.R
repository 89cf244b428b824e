# The influenza filter and IF2 in pomp. Each line of input names a task; each reply is its result.
suppressPackageStartupMessages(library(pomp))
input <- file("stdin", "r")
cases <- scan(text = readLines(input, 1), quiet = TRUE)
flu <- pomp(
  data.frame(day = seq_along(cases), cases = cases),
  times = "day", t0 = 0,
  rinit = Csnippet("S = 762; I = 1;"),
  rprocess = euler(Csnippet("
    double infected = rbinom(S, 1 - exp(-Beta * I / 763 * dt));
    double recovered = rbinom(I, 1 - exp(-Gamma * dt));
    S -= infected;
    I += infected - recovered;"), delta.t = 0.1),
  dmeasure = Csnippet("lik = dnbinom_mu(cases, 20, 0.95 * I, give_log);"),
  partrans = parameter_trans(log = c("Beta", "Gamma")),
  statenames = c("S", "I"), paramnames = c("Beta", "Gamma"),
  params = c(Beta = 1.9, Gamma = 0.5)
)
set.seed(1)
while (length(task <- readLines(input, 1))) {
  if (task == "filter") {
    cat(logLik(pfilter(flu, Np = 50000)), "\n")
  } else {
    walk <- rw_sd(Beta = 0.02, Gamma = 0.02)
    cat(coef(mif2(flu, Np = 2000, Nmif = 50, rw.sd = walk, cooling.fraction.50 = 0.5))[1], "\n")
  }
  flush(stdout())
}
