# Re-derives a trial's allocations from its archive, as README.md describes. It needs only base R.
#
#     Rscript check.R [FOLDER [COMMITMENT]]
#
# Its parts are: hashes and draws; reading; the design; the methods; the replay; the data; the checks.

# ---- Hashes and draws ----------------------------------------------------------------------------
# R has no unsigned 32-bit integer. A word is a double, and its bits are worked in 16-bit halves.

halves <- function(x) c(x %/% 65536, x %% 65536)
whole <- function(x) (x[seq_len(length(x) / 2)] * 65536 + x[-seq_len(length(x) / 2)])
xor3 <- function(a, b, c) whole(bitwXor(bitwXor(halves(a), halves(b)), halves(c)))
rotate <- function(x, n) x %/% 2^n + x %% 2^n * 2^(32 - n)

PRIMES <- Filter(function(n) all(n %% seq_len(n - 1)[-1] > 0), 2:311)
SHA_START <- floor(sqrt(PRIMES[1:8]) %% 1 * 2^32)
SHA_ADDED <- floor(PRIMES^(1 / 3) %% 1 * 2^32)

# Three rotations of a word, XORed. They are looked up by halves, since this is the slow step.
sigma <- function(i, j, k) {
  x <- as.numeric(0:65535)
  table <- xor3(rotate(x, i), rotate(x, j), rotate(x, k))
  same <- as.integer(table %% 65536)
  other <- as.integer(table %/% 65536)
  function(x, swap) bitwXor(same[x + 1L], other[x[swap] + 1L])
}
SIGMA0 <- sigma(2, 13, 22)
SIGMA1 <- sigma(6, 11, 25)

# The 64 words that each block adds in its rounds. A block is a column of 64 bytes.
schedule <- function(blocks) {
  w <- matrix(0, ncol(blocks), 64)
  w[, 1:16] <- t(matrix(colSums(matrix(as.integer(blocks), 4) * 256^(3:0)), 16))
  for (t in 17:64) {
    x <- w[, t - 15]
    y <- w[, t - 2]
    w[, t] <- (w[, t - 16] + xor3(rotate(x, 7), rotate(x, 18), x %/% 2^3) +
      w[, t - 7] + xor3(rotate(y, 17), rotate(y, 19), y %/% 2^10)) %% 2^32
  }
  (w + rep(SHA_ADDED, each = nrow(w))) %% 2^32
}

# One block of each message. `state` has eight words, as all the high halves and then all the low.
compress <- function(state, words) {
  n <- nrow(words)
  swap <- c(n + 1:n, 1:n)
  high <- rep(1:0, each = n)
  carried <- function(x) (x + x[swap] %/% 65536L * high) %% 65536L
  words <- rbind(words %/% 65536, words %% 65536)
  storage.mode(words) <- "integer"
  a <- state[[1]]; b <- state[[2]]; c <- state[[3]]; d <- state[[4]]
  e <- state[[5]]; f <- state[[6]]; g <- state[[7]]; h <- state[[8]]
  for (t in 1:64) {
    first <- h + SIGMA1(e, swap) + bitwXor(g, bitwAnd(e, bitwXor(f, g))) + words[, t]
    second <- SIGMA0(a, swap) + (a + b + c - bitwXor(bitwXor(a, b), c)) %/% 2L
    h <- g; g <- f; f <- e; e <- carried(d + first)
    d <- c; c <- b; b <- a; a <- carried(first + second)
  }
  Map(function(x, y) carried(x + y), state, list(a, b, c, d, e, f, g, h))
}

# The messages are the columns of a raw matrix, and so are their digests.
sha256 <- function(messages) {
  messages <- as.matrix(messages)
  size <- nrow(messages)
  n <- ncol(messages)
  ending <- as.raw(c(128, rep(0, (55 - size) %% 64), (size * 8) %/% 256^(7:0) %% 256))
  padded <- rbind(messages, matrix(ending, length(ending), n))
  state <- lapply(SHA_START, function(word) as.integer(halves(rep(word, n))))
  for (from in seq(0, nrow(padded) - 1, by = 65536)) {
    piece <- padded[(from + 1):min(from + 65536, nrow(padded)), ]
    words <- schedule(matrix(piece, 64))
    each <- nrow(words) / n
    for (k in seq_len(each)) state <- compress(state, words[(1:n - 1) * each + k, , drop = FALSE])
  }
  words <- do.call(rbind, lapply(state, whole))
  matrix(as.raw(rep(words, each = 4) %/% 256^(3:0) %% 256), 32)
}

hmac <- function(key, messages) {
  messages <- as.matrix(messages)
  keyed <- function(pad) matrix(xor(c(key, raw(64 - length(key))), as.raw(pad)), 64, ncol(messages))
  sha256(rbind(keyed(0x5c), sha256(rbind(keyed(0x36), messages))))
}

to_hex <- function(bytes) paste(bytes, collapse = "")
from_hex <- function(text) as.raw(strtoi(regmatches(text, gregexpr("..", text))[[1]], 16L))

draws <- function(seed, stream, numbers) {
  texts <- lapply(sprintf("%s:%d", stream, as.integer(numbers)), charToRaw)
  found <- numeric(length(texts))
  for (same in split(seq_along(texts), lengths(texts))) {
    digests <- hmac(seed, do.call(cbind, texts[same]))
    bytes <- matrix(as.integer(digests[1:7, ]), 7)
    found[same] <- (colSums(bytes[1:6, , drop = FALSE] * 256^(5:0)) * 32 + bytes[7, ] %/% 8) / 2^53
  }
  found
}

seed_for <- function(seed, name) {
  if (name == "main") seed else c(hmac(seed, charToRaw(paste("randomisation", name))))
}

knuth_seed <- function(u) floor(u * 161803398)

knuth <- function(s) {
  M <- 2^31 - 1
  table <- numeric(55)
  table[55] <- 161803398 - s
  pair <- c(table[55], 1)
  for (i in 1:54) {
    table[(21 * i) %% 55] <- pair[2]
    pair <- c(pair[2], (pair[1] - pair[2]) %% M)
  }
  for (i in rep(1:55, 4)) table[i] <- (table[i] - table[1 + (i + 30) %% 55]) %% M
  (table[1] - table[22]) %% M / M
}

pick <- function(shares, u) which(cumsum(shares) / sum(shares) > u)[1]
pick_one <- function(things, u) things[floor(u * length(things)) + 1]

test_draws <- function() {
  seed <- as.raw(0:31)
  first <- draws(seed, "arm", 1)
  found <- c(first, draws(seed_for(seed, "second"), "arm", 1), knuth(knuth_seed(first)))
  stopifnot(
    to_hex(sha256(seed)) == "630dcd2966c4336691125448bbb25b4ff412a49c732db2c8abc1b8581bd710dd",
    abs(found - c(0.23713391319638244, 0.6289873496062018, 0.22098873239987937)) < 1e-15
  )
}
