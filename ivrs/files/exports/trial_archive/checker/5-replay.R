# ---- The replay ----------------------------------------------------------------------------------

problems <- character()
unchecked <- character()
fault <- function(...) problems <<- c(problems, paste0(...))
require_that <- function(sound, ...) if (!isTRUE(all(sound))) fault(...)
cannot_check <- function(what) unchecked <<- c(unchecked, what)

alike <- function(a, b) {
  if (length(a) != length(b)) return(FALSE)
  isTRUE(all(if (is.numeric(a)) abs(a - b) <= 1e-12 * pmax(1, a) else a == b))
}

unless_encrypted <- function(what, derived, otherwise) {
  tryCatch(derived, encrypted = function(condition) {
    cannot_check(paste(what, "that rest on an encrypted answer (export with --decrypt)"))
    otherwise
  })
}

level_column <- function(name) if (name %in% c("site", "country")) name else paste0("level_", name)

patient_of <- function(event, earlier_arms = NULL) {
  answers <- Filter(nzchar, event[startsWith(names(event), "answer_")])
  names(answers) <- substring(names(answers), 8)
  known <- c(answers, event[c("site", "country")], as.list(earlier_arms))
  list(known = known, day = event$day, at = event$at)
}

check_levels <- function(design, patient, event, factors, name) {
  for (factor in factors) {
    recorded <- event[[level_column(at(factor, "name"))]]
    level <- unless_encrypted("Levels", level_of(design, patient, factor), recorded)
    same <- level == recorded ||
      is_numeric_factor(design, factor) && alike(as.numeric(level), as.numeric(recorded))
    require_that(same, name, ": the level of ", at(factor, "name"), " should be ", level, ".")
  }
}

ratios_for <- function(design, patient, event, available) {
  options <- c(
    lapply(design$tables, function(table) unlist(at(table, "arms"))[available]),
    list(ratios_of(design, available))
  )
  fits <- function(table) isTRUE(holds(design, patient, at(table, "only_if")))
  as_recorded <- function(r) alike(unname(r / sum(r)), numbers_in(event$probabilities))
  chosen <- unless_encrypted("Ratios", vapply(design$tables, fits, NA),
    vapply(options, as_recorded, NA))
  options[[min(which(chosen), length(options))]]
}

# What the method gives, as the columns of events.csv. `u` has this number's draw of each stream,
# or is NULL without the seed. `pool` and `stratum` are worked out only if the method uses them.
derive <- function(design, ratios, virtual, event, u, pool, stratum, lists) {
  method <- design$method
  if (design$kind == "list") {
    cannot_check("Slots of a prepared list, which is taken as given (compare it with its author's)")
    levels <- unlist(event[vapply(names(design$factors), level_column, "")])
    position <- length(stratum$arm) + 1
    slot <- paste(c(event$randomisation, event$period, levels, position), collapse = "\n")
    arm <- lists$arm[match(slot, lists$slot)]
    return(list(arm = arm, virtual_arm = match(arm, virtual$arm), block_position = position))
  }
  by_knuth <- at(method, "generator", "hmac") == "knuth"
  found <- list(draw = if (is.null(u)) as.numeric(event$draw) else u[["arm"]])
  if (by_knuth) {
    s <- if (is.null(u)) as.numeric(event$generator_seed) else knuth_seed(u[["arm"]])
    found <- list(draw = knuth(s), generator_seed = s)
  }
  choose <- function(sizes) {
    if (is.null(u)) return(sizes[match(as.numeric(event$block_size), sizes, 1)])
    pick_one(sizes, if (by_knuth) knuth(knuth_seed(u[["block size"]])) else u[["block size"]])
  }
  by_ratio <- design$kind == "simple" || as.numeric(event$number) <= at(method, "run_in", 0)
  if (!by_ratio && any(c("spread", "total", "chances") %in% names(method))) {
    cannot_check("Scores and probabilities from a custom function, which are taken as recorded")
    return(c(found, arm = names(ratios)[pick(numbers_in(event$probabilities), found$draw)]))
  }
  given <- if (by_ratio) list(shares = virtual$ratio) else switch(design$kind,
    minimisation = minimisation(design, virtual, pool),
    sufficient_balance = sufficient_balance(design, virtual, pool),
    blocks = blocks(design, ratios, stratum, choose),
    restricted(design, virtual, stratum)
  )
  for_arms <- function(x, f) vapply(names(ratios), function(arm) f(x[virtual$arm == arm]), 0)
  k <- pick(given$shares, found$draw)
  c(found, given[startsWith(names(given), "block_")], list(
    arm = virtual$arm[k], virtual_arm = k,
    probabilities = for_arms(given$shares / sum(given$shares), sum),
    scores = if (is.null(given$scores)) numeric() else for_arms(given$scores, min)
  ))
}

# For a drawn arm that had no kit.
forced <- function(design, ratios, event, u, name) {
  stocked <- unlist(json(event$in_stock))
  sound <- c(design$forces, !event$first_choice %in% c(event$arm, stocked))
  require_that(sound, name, ": it should not have been forced.")
  cannot_check("Whether an arm was really out of stock, where another was forced")
  if (is.null(stocked)) {
    cannot_check("Forced arms from before the arms in stock were recorded")
    return(event$arm)
  }
  ratios <- ratios[names(ratios) %in% stocked]
  names(ratios)[if (is.null(u)) match(event$arm, names(ratios)) else pick(ratios, u[["in stock"]])]
}

# Each allocation is checked against the history as recorded, so that one fault spoils no other.
# It gives the allocations as they stand after every correction.
replay <- function(events, design_for, seed, lists) {
  made <- events[events$kind == "allocation", ]
  made$drawn_arm <- ifelse(nzchar(made$first_choice), made$first_choice, made$arm)
  now <- made <- as.list(made)
  now$in_error <- logical(length(made$arm))
  pool_key <- paste(made$randomisation, made$period, made$available)
  pool_key <- match(pool_key, pool_key)
  virtual_arm <- as.numeric(made$virtual_arm)
  entry <- as.numeric(made$audit_entry)
  of_subject <- split(seq_along(made$arm), match(made$subject, made$subject))
  rows_of <- function(subject) of_subject[[as.character(match(subject, made$subject))]]
  row_of <- function(subject, name) {
    Find(function(k) made$randomisation[k] == name, rows_of(subject))
  }
  streams <- c("arm", "block size", "manual", "forced", "in stock")
  every_u <- matrix(0, length(made$arm), length(streams), dimnames = list(NULL, streams))
  for (name in if (!is.null(seed)) unique(made$randomisation)) {
    own <- made$randomisation == name
    for (s in streams) every_u[own, s] <- draws(seed_for(seed, name), s, made$number[own])
  }

  allocation <- function(event, i, name) {
    design <- design_for(event$version, event$randomisation)
    before <- Filter(function(k) entry[k] < entry[i], rows_of(event$subject))
    patient <- patient_of(event, setNames(made$arm[before], made$randomisation[before]))
    check_levels(design, patient, event, design$counted_by, name)
    available <- unlist(json(event$available))
    reported <- if (!event$how %in% c("drawn", "twin")) event$arm
    offered <- unless_encrypted("Available arms",
      available_arms(design, patient, reported), available)
    require_that(alike(offered, available), name, ": other arms should have been available.")
    ratios <- ratios_for(design, patient, event, available)
    virtual <- virtual_arms(design, ratios)
    u <- if (!is.null(seed)) every_u[i, ]
    earlier <- which(pool_key[seq_len(i - 1)] == pool_key[i])
    columns <- vapply(names(design$counted_by), level_column, "")
    pool <- function(rows = earlier[!now$in_error[earlier]]) {
      levels <- lapply(columns, function(column) now[[column]][rows])
      own <- setNames(event[columns], names(columns))
      list(virtual_arm = virtual_arm[rows], levels = levels, own = own,
        same = Map(`==`, levels, own))
    }
    stratum <- function(rows = earlier[made$how[earlier] == "drawn"]) {
      for (column in columns) rows <- rows[made[[column]][rows] == event[[column]]]
      lapply(made[c("arm", "drawn_arm", "virtual_arm", "block_number", "block_size")], `[`, rows)
    }
    if (event$how == "drawn") {
      due <- derive(design, ratios, virtual, event, u, pool(), stratum(), lists)
      if (nzchar(event$first_choice)) {
        due$first_choice <- due$arm
        due$arm <- forced(design, ratios, event, u, name)
      }
    } else {
      due <- list(arm = event$arm)
      if (event$how == "twin") due$arm <- made$arm[row_of(event$sibling_of, "main")]
      if (event$how %in% c("manual", "pack")) {
        cannot_check("The arms of manual entries and packs, for which nothing was drawn")
      }
    }
    stream <- if (event$how != "drawn") "manual" else if (nzchar(event$first_choice)) "forced"
    if (!is.null(stream) || is.null(due$virtual_arm)) {
      own <- which(virtual$arm == due$arm)
      due$virtual_arm <- own[match(virtual_arm[i], own, 1)]
      if (!is.null(u) && !is.null(stream)) due$virtual_arm <- pick_one(own, u[[stream]])
    }
    for (column in names(due)) {
      value <- unname(due[[column]])
      recorded <- if (is.numeric(value)) numbers_in(event[[column]]) else event[[column]]
      require_that(alike(value, recorded), name, ": ", column, " should be ", toString(value), ".")
    }
  }

  # A date's level is taken as recorded, since the day of a manual entry can be corrected too.
  amendment <- function(event, k, name) {
    if (event$kind == "error") return(now$in_error[k] <<- TRUE)
    design <- design_for(made$version[k], event$randomisation)
    design$asked <- NULL
    patient <- patient_of(event)
    answered <- design$counted_by[intersect(names(design$counted_by), names(patient$known))]
    dated <- startsWith(vapply(design$questions[names(answered)], at, "", "type", ""), "date")
    check_levels(design, patient, event, answered[!dated], name)
    if (any(dated)) cannot_check("The level of a date after a correction")
    columns <- grep("^(level|answer)_", names(event), value = TRUE)
    for (column in columns) now[[column]][k] <<- event[[column]]
  }

  i <- 0
  events <- as.list(events)
  for (row in which(events$kind %in% c("allocation", "correction", "error"))) {
    event <- lapply(events, `[[`, row)
    name <- sprintf("Event %s (%s of subject %s)", event$event, event$kind, event$subject)
    tryCatch(
      if (event$kind == "allocation") {
        i <- i + 1
        allocation(event, i, name)
      } else {
        k <- row_of(event$subject, event$randomisation)
        stopifnot(isTRUE(k <= i))
        amendment(event, k, name)
      },
      error = function(error) fault(name, " cannot be replayed: ", conditionMessage(error))
    )
  }
  as.data.frame(now, check.names = FALSE)
}
