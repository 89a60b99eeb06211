# ---- The design ----------------------------------------------------------------------------------

by_name <- function(tables) setNames(as.list(tables), vapply(tables, at, "", "name"))
plain <- function(x) {
  if (is.character(x)) x else vapply(x, format, "", scientific = FALSE, digits = 15)
}

# Every combination of 1:sizes[1], 1:sizes[2] and so on, a row each, the first changing slowest.
crossed <- function(sizes) as.matrix(rev(expand.grid(lapply(rev(sizes), seq_len))))

# One randomisation of one trial file. Its `axes` are the ratios of each treatment's levels.
design_of <- function(file, name) {
  own <- if (name == "main") file else by_name(at(file, "randomisations"))[[name]]
  anchor <- at(own, "after", at(own, "with"))
  earlier <- if (!is.null(anchor)) design_of(file, anchor)$questions
  asked <- by_name(at(own, "questions"))
  method <- at(own, "method")
  design <- list(
    kind = at(method, "kind", "minimisation"), method = method, arms = by_name(at(own, "arms")),
    questions = c(asked, earlier), asked = names(asked), factors = by_name(at(own, "factors")),
    tables = at(own, "ratios"), forces = identical(at(at(own, "kits"), "shortage"), "force")
  )
  levels <- lapply(at(own, "treatments"), function(each) unlist(at(each, "levels")))
  design$axes <- Map(function(each, its) unlist(at(each, "ratios", rep(1, length(its)))),
    at(own, "treatments", list()), levels)
  if (length(levels)) {
    design$arms <- by_name(apply(crossed(lengths(levels)), 1, function(cell) list(
      name = paste(mapply(`[`, levels, cell), collapse = " + "),
      ratio = prod(mapply(`[`, design$axes, cell))
    )))
  }
  design$open <- names(Filter(function(arm) !at(arm, "closed", FALSE), design$arms))
  design$counted_by <- design$factors
  if ((scope <- at(method, "scope", "study")) != "study") {
    design$counted_by[[scope]] <- list(name = scope, cuts = at(method, "scope_cuts"))
  }
  design
}

ratios_of <- function(design, arms) vapply(design$arms[arms], at, 0, "ratio", 1)

# For each virtual arm: its real arm, its ratio and, in a factorial trial, the margins it lies in.
virtual_arms <- function(design, ratios) {
  splits <- design$kind %in% c("big_stick", "maximal", "block_urn", "urn") ||
    design$kind == "minimisation" && at(design$method, "unequal", "preserve") == "preserve"
  axes <- if (length(design$axes)) design$axes else list(ratios)
  axes <- lapply(axes, function(r) if (all(r == r[1])) r / r else r)
  level <- lapply(axes, function(r) rep(seq_along(r), if (splits) r else 1))
  ratio <- Map(function(r, its) if (splits) rep(1, length(its)) else r, axes, level)
  margins <- crossed(lengths(level))
  cell <- 0
  for (k in seq_along(axes)) cell <- cell * length(axes[[k]]) + level[[k]][margins[, k]] - 1
  margins <- margins[order(cell), , drop = FALSE]
  margin_ratios <- vapply(seq_along(axes), function(k) ratio[[k]][margins[, k]], cell)
  list(
    arm = names(ratios)[sort(cell) + 1], ratio = apply(margin_ratios, 1, prod),
    margins = if (length(design$axes)) margins, margin_ratios = margin_ratios
  )
}

# `patient` has a list of what is `known`, and the `day` and time `at` which they were allocated.
# This gives NULL for what was not asked, and NA for what was asked and not answered.
value_of <- function(design, patient, name) {
  value <- at(patient$known, name)
  if (name %in% design$asked) {
    if (isFALSE(holds(design, patient, at(design$questions[[name]], "only_if")))) return(NULL)
    if (is.null(value)) return(NA)
  }
  if (is_encrypted(value)) {
    stop(errorCondition("An answer is encrypted.", class = "encrypted"))
  }
  value
}

is_encrypted <- function(value) !is.null(value) && startsWith(value, "aes:")
is_measured <- function(question) at(question, "type", "") %in% c("number", "date", "datetime")
is_level <- function(answer) grepl("<|[+]$", answer)
in_years <- function(q) at(q, "type") != "number" && at(q, "counts", "years") == "years"

seconds <- function(time) {
  time <- sub("^(.{16})(:..)?.*?(Z|([+-]..):(..))$", "\\1\\2 \\4\\5", time, perl = TRUE)
  time <- sub(" $", " +0000", sub("^(.{16}) ", "\\1:00 ", time))
  as.numeric(as.POSIXct(time, "UTC", format = "%Y-%m-%dT%H:%M:%S %z"))
}

measure <- function(question, answer, patient) {
  if (at(question, "type") == "number") return(as.numeric(answer))
  day <- as.Date(patient$day)
  then <- as.Date(substr(answer, 1, 10))
  if (in_years(question)) {
    years <- as.numeric(format(day, "%Y")) + -1:1
    birthdays <- as.Date(sprintf("%d-%s-01", years, format(then, "%m"))) + as.POSIXlt(then)$mday - 1
    k <- sum(birthdays <= day)
    part <- as.numeric(day - birthdays[k]) / as.numeric(birthdays[k + 1] - birthdays[k])
    return(years[k] - as.numeric(format(then, "%Y")) + part)
  }
  if (at(question, "type") == "date") return(as.numeric(day - then))
  minutes <- (seconds(patient$at) - seconds(answer)) %/% 60
  if (!at(question, "future", FALSE)) minutes <- max(minutes, 0)
  minutes / if (at(question, "counts") == "hours") 60 else 1440
}

# TRUE, FALSE, or NA if it cannot be told.
holds <- function(design, patient, condition) {
  entry <- function(name, wanted) {
    value <- value_of(design, patient, name)
    question <- at(design$questions, name)
    if (is.null(value) || is.na(value)) return(if (is.null(value)) FALSE else NA)
    if (!is_measured(question)) {
      as_answer <- function(x) if (is.logical(x)) c("no", "yes")[x + 1] else plain(x)
      wanted <- vapply(wanted, as_answer, "")
      return(if (name == "site") toupper(value) %in% toupper(wanted) else value %in% wanted)
    }
    if (is_level(value)) return(NA)
    x <- measure(question, value, patient)
    if (is.null(names(wanted))) return(x %in% as.numeric(wanted))
    up_to <- function(end) if (in_years(question) && end %% 1 == 0) x < end + 1 else x <= end
    all(mapply(function(side, end) {
      switch(side, min = x >= end, max = up_to(end), above = !up_to(end), below = x < end)
    }, names(wanted), wanted))
  }
  if (is.null(condition)) return(TRUE)
  tables <- if (is.null(names(condition))) condition else list(condition)
  any(vapply(tables, function(table) all(mapply(entry, names(table), table)), NA))
}

# `given` is the arm of an allocation that was made elsewhere.
available_arms <- function(design, patient, given = NULL) {
  suits <- function(arm) holds(design, patient, at(arm, "only_if"))
  fits <- vapply(design$arms[design$open], suits, NA)
  if (is.null(given)) return(design$open[fits %in% TRUE])
  possible <- design$open[!fits %in% FALSE]
  if (given %in% possible && length(possible) > 1) return(possible)
  intersect(names(design$arms), c(design$open, given))
}

is_numeric_factor <- function(design, factor) {
  is_measured(at(design$questions, at(factor, "name"))) && is.null(at(factor, "cuts"))
}

level_of <- function(design, patient, factor) {
  question <- at(design$questions, at(factor, "name"))
  value <- value_of(design, patient, at(factor, "name"))
  if (is.null(value) || is.na(value)) {
    return(if (is.null(question)) "Not randomised" else "Not asked")
  }
  if (!is_measured(question) || is_level(value)) return(value)
  x <- measure(question, value, patient)
  if (is_numeric_factor(design, factor)) {
    if (at(question, "type") == "number") return(value)
    return(plain(if (in_years(question)) floor(x) else floor(round(x * 100, 6)) / 100))
  }
  cuts <- unlist(at(factor, "cuts"))
  ends <- plain(cuts)
  paste0(c("", ends), c("<", rep("-<", length(ends) - 1), "+"), c(ends, ""))[sum(cuts <= x) + 1]
}
