# ---- The methods ---------------------------------------------------------------------------------
# Each gives the virtual arms' `shares`, and whatever else the gateway should have recorded.
# `pool` has the earlier subjects' virtual arms and `levels`, and which are `same` as the subject's.

spread <- function(imbalance, x, total) {
  switch(imbalance,
    range = max(x) - min(x),
    range_squared = (max(x) - min(x))^2,
    variance = sum(outer(x, x, "-")^2) / 2 / length(x) / (length(x) - 1),
    sd = sqrt(spread("variance", x)),
    marginal_balance = sum(abs(outer(x, x, "-"))) / 2 / (length(x) - 1) / total
  )
}

# One term's spread for each virtual arm. Counts are scaled to whole numbers, to keep ties exact.
spreads <- function(method, virtual, counts) {
  imbalance <- at(method, "imbalance", "range")
  r <- virtual$ratio
  if (imbalance == "totals") {
    own <- counts / r
    for (k in seq_len(if (is.null(virtual$margins)) 0 else ncol(virtual$margins))) {
      own <- own + ave(counts, virtual$margins[, k], FUN = sum) / virtual$margin_ratios[, k]
    }
    return(own)
  }
  expected <- at(method, "unequal", "") == "expected"
  scale <- if (expected) sum(r) else prod(unique(r))
  vapply(seq_along(r), function(k) {
    n <- counts + (seq_along(r) == k)
    x <- if (expected) n * scale - r * sum(n) else n * (scale / r)
    spread(imbalance, x, if (expected) sum(n) * scale else sum(x))
  }, 0) / scale^switch(imbalance, range_squared = , variance = 2, marginal_balance = 0, 1)
}

minimisation <- function(design, virtual, pool) {
  method <- design$method
  r <- virtual$ratio
  within <- at(pool$same, at(method, "scope", "study"), TRUE)
  factors <- pool$same[names(design$factors)]
  terms <- c(factors, list(TRUE, Reduce(`&`, factors, TRUE)))
  weights <- c(vapply(design$factors, at, 0, "weight", 1),
    at(method, "overall_weight", 0), at(method, "stratum_weight", 0))
  scores <- 0
  for (k in which(weights > 0)) {
    counts <- tabulate(pool$virtual_arm[terms[[k]] & within], length(r))
    scores <- scores + weights[[k]] * spreads(method, virtual, counts)
  }
  tolerance <- max(scores) * if (at(method, "imbalance", "") == "sd") 1e-12 else 2^-48
  below <- vapply(scores, function(score) sum(scores < score - tolerance), 0)
  p <- at(method, "probability", 0.8)
  rule <- at(method, "rule", "best")
  if (rule == "ranked") {
    by_rank <- unlist(at(method, "probabilities"))
    shares <- vapply(below, function(k) mean(by_rank[k + seq_len(sum(below == k))]), 0)
  } else {
    others <- switch(rule,
      best = rep((1 - p) / (length(r) - 1), length(r)),
      random_share = p * r / sum(r),
      biased_coin = (1 - p) * r / (sum(r) - min(r))
    )
    shares <- others + (below == 0) * (1 - sum(others)) / sum(below == 0)
  }
  list(shares = shares, scores = scores)
}

# A factor's p-value, and its `lean`: above 0 for the first arm, and below 0 for the second.
test_factor <- function(design, factor, first, share, pool) {
  name <- at(factor, "name")
  here <- pool$same[[name]]
  if (is_numeric_factor(design, factor)) {
    millionths <- function(x) round(as.numeric(x) * 1e6)
    x <- split(millionths(pool$levels[[name]]), factor(first, c(TRUE, FALSE)))
    n <- lengths(x)
    if (min(n) < 2 || sum(v <- vapply(x, var, 0) / n) == 0) return(NULL)
    means <- vapply(x, sum, 0) / n
    side <- sum(sign(millionths(pool$own[[name]]) - means))
    p <- 2 * pt(-abs(diff(means)) / sqrt(sum(v)), sum(v)^2 / sum(v^2 / (n - 1)))
    return(list(p = p, lean = (abs(side) == 2) * side * diff(means)))
  }
  k <- sum(first & here)
  if (name == "site") {
    tails <- pbinom(c(k, sum(here) - k), sum(here), share / sum(share))
    return(if (any(here)) list(p = min(1, 2 * tails), lean = sum(here) * share[1] - k * sum(share)))
  }
  seen <- table(first, pool$levels[[name]])
  if (min(dim(seen)) < 2) return(NULL)
  expected <- outer(rowSums(seen), colSums(seen)) / sum(seen)
  p <- pchisq(sum((seen - expected)^2 / expected), ncol(seen) - 1, lower.tail = FALSE)
  list(p = p, lean = as.numeric(sum(here)) * sum(first) - as.numeric(k) * length(first))
}

sufficient_balance <- function(design, virtual, pool) {
  votes <- c(0, 0)
  for (factor in design$factors) {
    test <- test_factor(design, factor, pool$virtual_arm == 1, virtual$ratio, pool)
    if (!is.null(test) && round(test$p, 9) < at(design$method, "threshold", 0.3) - 1e-12) {
      votes <- votes + c(test$lean > 0, test$lean < 0)
    }
  }
  p <- at(design$method, "probability", 0.7)
  shares <- if (votes[1] == votes[2]) virtual$ratio else ifelse(votes == max(votes), p, 1 - p)
  list(shares = shares, scores = votes)
}

# `stratum` has the rows of its earlier drawn allocations. `choose` picks among the sizes.
blocks <- function(design, ratios, stratum, choose) {
  number <- as.numeric(c(0, stratum$block_number)[length(stratum$arm) + 1])
  size <- as.numeric(c(0, stratum$block_size)[length(stratum$arm) + 1])
  used <- stratum$drawn_arm[stratum$block_number == number]
  if (length(used) == size) {
    sizes <- unlist(at(design$method, "sizes"))
    size <- choose(sizes / sum(ratios_of(design, design$open)) * sum(ratios))
    number <- number + 1
    used <- character()
  }
  list(
    shares = size / sum(ratios) * ratios - tabulate(match(used, names(ratios)), length(ratios)),
    block_number = number, block_size = size, block_position = length(used) + 1
  )
}

restricted <- function(design, virtual, stratum) {
  N <- tabulate(as.numeric(stratum$virtual_arm), length(virtual$ratio))
  lead <- N - min(N)
  limit <- at(design$method, "limit")
  alpha <- at(design$method, "alpha")
  p <- at(design$method, "probability", 0.5)
  v <- function(x) round(1e9 * cos(pi * x / (2 * limit + 2)))
  shares <- switch(design$kind,
    big_stick = ifelse(lead == 0, p, ifelse(lead >= limit, 0, 1 - p)),
    maximal = v(min(max(lead), limit) + ifelse(lead > 0, 1, -1)),
    block_urn = pmax(limit - lead, 0),
    mass_urn = pmax((alpha + sum(N)) * virtual$ratio / sum(virtual$ratio) - N, 0),
    urn = alpha + at(design$method, "beta") * (sum(N) - N),
    stop("This checker does not know the method ", design$kind, ".")
  )
  list(shares = if (any(shares > 0)) shares else shares + 1)
}

# The arms of a site's first `count` envelopes of a period.
envelope_arms <- function(seed, site_key, period, ratios, count) {
  stream <- paste0("emergency ", site_key, if (period != "1") paste(" period", period))
  u <- draws(seed, stream, seq_len(2 * count))
  arms <- left <- character()
  while (length(arms) < count) {
    if (!length(left)) {
      left <- rep(names(ratios), ratios * pick_one(2:3, u[1]))
      u <- u[-1]
    }
    k <- pick_one(seq_along(left), u[1])
    arms <- c(arms, left[k])
    left <- left[-k]
    u <- u[-1]
  }
  arms
}
