# The influenza filter in odin2 and dust2, on two threads, answering as `peer_pomp.R` does.
input <- file("stdin", "r")
cases <- scan(text = readLines(input, 1), quiet = TRUE)
flu <- odin2::odin({
  infected <- Binomial(S, 1 - exp(-beta * I / 763 * dt))
  recovered <- Binomial(I, 1 - exp(-gamma * dt))
  update(S) <- S - infected
  update(I) <- I + infected - recovered
  initial(S) <- 762
  initial(I) <- 1
  beta <- parameter(1.9)
  gamma <- parameter(0.5)
  size <- parameter(20)
  cases <- data()
  cases ~ NegativeBinomial(size = size, mu = 0.95 * I)
}, quiet = TRUE, debug = FALSE)
filter <- dust2::dust_filter_create(
  flu, 0, data.frame(time = seq_along(cases), cases = cases),
  n_particles = 50000, dt = 0.1, n_threads = 2, seed = 1
)
while (length(readLines(input, 1))) {
  cat(dust2::dust_likelihood_run(filter, list()), "\n")
  flush(stdout())
}
