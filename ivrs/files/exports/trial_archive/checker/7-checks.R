# ---- The checks ----------------------------------------------------------------------------------

check_sums <- function() {
  lines <- strsplit(read_text("SHA256SUMS"), "\n")[[1]]
  listed <- substring(lines, 67)
  for (k in seq_along(listed)) {
    sound <- file.exists(listed[k]) &&
      to_hex(sha256(read_bytes(listed[k]))) == substr(lines[k], 1, 64)
    require_that(sound, listed[k], " is missing, or does not match its checksum.")
  }
  read <- "^(trial|events|lists|envelopes|audit|kits|dictionary|allocations.*)[.]csv$|^seed[.]txt$"
  present <- c(list.files(pattern = read), list.files("trial-files", full.names = TRUE))
  for (name in setdiff(present, listed)) fault(name, " has no checksum.")
}

# Gives the seed, if there is one.
check_seed <- function(trial, audit, held) {
  entry <- audit[audit$action == "commit_seed", ][1, ]
  audited <- json(entry$after)
  sound <- c(identical(at(audited, "commitment"), trial$commitment), entry$at == trial$committed_at)
  require_that(c(sound, at(audited, "late") == (trial$late == "yes")),
    "The commitment is not the one in the audit trail.")
  require_that(is.na(held) || tolower(held) == trial$commitment,
    "The commitment is not the one that you gave.")
  if (is.na(held)) cannot_check("That the commitment is the one that was sent out (compare it)")
  early <- sum(head(audit$action, as.numeric(entry$sequence)) %in% ACTIONS$allocation)
  require_that(early == 0 || trial$late == "yes", "The commitment is late, and does not say so.")
  cannot_check(rep("That the seed was fixed for allocations before its commitment", early))
  closed <- audit$at[audit$action == "close_trial"]
  require_that(identical(closed, setdiff(trial$closed_at, "")),
    "The audit trail gives another closing.")
  require_that(file.exists("seed.txt") == nzchar(trial$closed_at),
    "There should be a seed.txt if, and only if, the trial is closed.")
  if (!file.exists("seed.txt")) {
    cannot_check("Draws, block sizes and envelopes, since the seed is secret until closing")
    return(NULL)
  }
  seed <- from_hex(trimws(read_text("seed.txt")))
  require_that(to_hex(sha256(seed)) == trial$commitment, "The seed does not match the commitment.")
  seed
}

ACTIONS <- list(
  allocation = c("randomise", "record_manual", "randomise_further", "record_manual_further"),
  correction = "correct", error = "mark_in_error", version = "load_trial", close = "close_trial"
)

# The present identifiers of those who had these at these entries of the audit trail.
renumbered <- function(subjects, sequences, audit) {
  for (k in which(audit$action == "renumber")) {
    moved <- subjects == substring(audit$target[k], 9) & sequences <= k
    subjects[moved] <- at(json(audit$after[k]), "subject")
  }
  subjects
}

# An entry gives an allocation's time, if that was not the entry's own. No zone is over 14 hours off UTC.
is_timed <- function(event, entered, after) {
  when <- seconds(event$at)
  noon <- seconds(paste0(event$day, "T12:00Z"))
  abs(when - seconds(at(after, "randomised_at", entered))) < 60 && abs(when - noon) <= 26 * 3600
}

# Whether an event says what its entry in the audit trail does.
as_audited <- function(event, action, after) {
  says <- function(key, value, default = value) plain(at(after, key, default)) == value
  answers <- switch(event$kind, allocation = at(after, "answers"), correction = after)
  answered <- vapply(setdiff(names(answers), "randomisation"), function(name) {
    answers[[name]] %in% c("******", trimws(event[[paste0("answer_", name)]]))
  }, NA)
  action %in% ACTIONS[[event$kind]] && all(answered) && switch(event$kind,
    version = says("version", event$version),
    close = TRUE,
    says("randomisation", event$randomisation, "main") && (event$kind != "allocation" ||
      says("number", event$number) && says("site", event$site) && says("arm", event$arm) &&
        (event$how == "twin") == ("sibling" %in% names(after)) &&
        (event$how %in% c("drawn", "twin") || startsWith(action, "record_manual")))
  )
}

check_history <- function(trial, events, audit) {
  require_that(audit$sequence == seq_len(nrow(audit)), "The audit trail has a gap.")
  require_that(events$event == seq_len(nrow(events)), "The events have a gap, or are out of order.")
  for (k in setdiff(audit$sequence[audit$action %in% unlist(ACTIONS)], events$audit_entry)) {
    fault("Audit entry ", k, " is missing from the events.")
  }
  entry <- match(events$audit_entry, audit$sequence)
  columns <- as.list(events)
  periods <- list()
  for (k in seq_along(entry)) {
    event <- lapply(columns, `[[`, k)
    after <- if (!is.na(entry[k])) json(audit$after[entry[k]])
    sound <- !is.na(entry[k]) && as_audited(event, audit$action[entry[k]], after)
    if (sound && nzchar(event$subject)) sound <- event$subject == audit$subject[entry[k]]
    if (sound && event$kind == "allocation") {
      sibling <- renumbered(at(after, "sibling", ""), entry[k], audit)
      sound <- sibling == event$sibling_of && is_timed(event, audit$at[entry[k]], after)
    }
    if (event$kind == "version") {
      period <- at(at(after, "periods"), event$randomisation, at(periods, event$randomisation, 1))
      periods[[event$randomisation]] <- period
      sound <- sound && period == event$period
    }
    require_that(sound, "Event ", k, " differs from its entry in the audit trail.")
  }
  restored <- "restore" %in% audit$action
  require_that(restored || !is.unsorted(entry), "The events are not in the audit trail's order.")
  for (name in unique(events$randomisation[events$kind == "allocation"])) {
    made <- which(events$kind == "allocation" & events$randomisation == name)
    loads <- which(events$kind == "version" & events$randomisation == name)
    own <- loads[match(events$version[made], events$version[loads])]
    latest <- loads[findInterval(entry[made], entry[loads])]
    sound <- entry[own] < entry[made] & events$period[own] == events$period[made] &
      (events$period[latest] == events$period[made] | events$how[made] != "drawn")
    live <- events$how[made] == "drawn" & startsWith(audit$action[entry[made]], "randomise")
    # Before there were commitments, a call kept the version with which it began.
    sound <- sound & (own == latest | !live | entry[made] < match("commit_seed", audit$action))
    for (k in made[!sound %in% TRUE]) fault("Event ", k, " has the wrong version or period.")
    steps <- diff(c(0, as.numeric(events$number[made])))
    require_that(steps == 1 | restored & steps > 1,
      "The numbers of ", name, " do not run in order.")
    require_that(!anyDuplicated(events$subject[made]),
      "A subject is allocated twice in ", name, ".")
    cannot_check(rep("Numbers that were passed over", sum(pmax(steps - 1, 0))))
  }
  closing <- entry[events$kind == "close"]
  made <- entry[events$kind == "allocation"]
  counts <- as.numeric(trial$allocations)
  if (length(closing)) counts <- c(counts, at(json(audit$after[closing]), "allocations"))
  require_that(counts == length(made),
    "The trial's count of allocations is not that of its events.")
  require_that(made < min(closing, Inf), "An allocation was made after the trial was closed.")
}

# A correction's row has all the subject's answers. Only those in its audit entry may be new.
check_corrections <- function(events, audit) {
  whose <- paste(events$randomisation, events$subject)
  columns <- c("site", "country", grep("^answer_", names(events), value = TRUE))
  rows <- which(events$kind %in% c("allocation", "correction"))
  for (k in which(events$kind == "correction")) {
    before <- rows[rows < k & whose[rows] == whose[k]]
    if (!length(before)) next # the replay reports it
    old <- unlist(events[max(before), columns])
    new <- unlist(events[k, columns])
    changed <- columns[old != new & !(startsWith(old, "aes:") & startsWith(new, "aes:"))]
    audited <- names(json(c(audit$after[audit$sequence == events$audit_entry[k]], "")[1]))
    require_that(changed %in% paste0("answer_", audited),
      "Event ", k, " changes more than its entry in the audit trail.")
  }
}

check_envelopes <- function(envelopes, events, made, design_for, seed) {
  main <- made[made$randomisation == "main", ]
  opened <- envelopes$subject[nzchar(envelopes$subject)]
  require_that(alike(sort(opened), sort(main$subject[main$how == "envelope"])),
    "The envelopes that were opened are not those of the events.")
  loads <- events[events$kind == "version" & events$randomisation == "main", ]
  period <- loads$period[match(envelopes$version, loads$version)]
  for (k in if (!is.null(seed)) which(nzchar(envelopes$subject))) {
    each <- envelopes[k, ]
    design <- design_for(each$version, "main")
    ratios <- ratios_of(design, available_arms(design, list(known = list(site = each$site))))
    place <- sum((envelopes$site == each$site & period == period[k])[1:k])
    arm <- envelope_arms(seed, each$site_key, period[k], ratios, place)[place]
    require_that(alike(arm, main$arm[main$subject == each$subject]),
      "Envelope ", each$envelope, " of site ", each$site, " held ", arm, ".")
  }
}

check <- function(held) {
  test_draws()
  check_sums()
  trial <- read_table("trial.csv")
  events <- read_table("events.csv")
  audit <- read_table("audit.csv")
  audit$subject <- renumbered(sub("^subject ", "", audit$target), seq_len(nrow(audit)), audit)
  lists <- read_table("lists.csv")
  strata <- unique(lists$stratum)
  joined <- vapply(strata, function(cell) paste(c("", json(cell)), collapse = "\n"), "")
  stratum <- joined[match(lists$stratum, strata)]
  lists$slot <- sprintf("%s\n%s%s\n%s", lists$randomisation, lists$period, stratum, lists$position)
  designs <- new.env()
  design_for <- function(version, name) {
    key <- paste(version, name)
    if (is.null(designs[[key]])) {
      file <- parse_text(read_text(sprintf("trial-files/version-%s.toml", version)))
      designs[[key]] <- design_of(file, name)
    }
    designs[[key]]
  }
  closed <- if (nzchar(trial$closed_at)) paste("closed at", trial$closed_at) else "not closed"
  cat("Trial ", trial$trial, ", ", closed, ". Allocations: ", trial$allocations, ".\n", sep = "")
  cat("Commitment ", trial$commitment, ", made at ", trial$committed_at,
    if (trial$late == "yes") ", late", ".\n", sep = "")
  seed <- check_seed(trial, audit, held)
  check_history(trial, events, audit)
  check_corrections(events, audit)
  made <- replay(events, design_for, seed, lists)
  check_envelopes(read_table("envelopes.csv"), events, made, design_for, seed)
  check_data(made, events[events$kind == "version", ], audit, design_for)
  hows <- table(made$how)
  if (nrow(made)) cat("Replayed: ", toString(paste(hows, names(hows))), ".\n", sep = "")
  if (is.null(seed)) "the recorded draws" else "the seed"
}

main <- function(arguments) {
  script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
  script <- gsub("~+~", " ", script, fixed = TRUE) # how Rscript passes a space
  basis <- tryCatch({
    setwd(c(arguments, dirname(script))[1])
    check(arguments[2])
  }, error = function(error) fault("The archive cannot be read: ", conditionMessage(error)))
  counts <- table(unchecked)
  times <- ifelse(counts > 1, paste0(", ", counts, " times"), "")
  cat(sprintf("Not checked: %s%s.\n", names(counts), times), sep = "")
  if (length(problems)) {
    cat(paste0("Problem: ", head(problems, 100), "\n"), sep = "")
    cat("FAILED. Problems: ", length(problems), ".\n", sep = "")
    quit(status = 1)
  }
  cat("PASSED. The allocations follow from ", basis, " and the history.\n", sep = "")
}

if (sys.nframe() == 0) main(commandArgs(trailingOnly = TRUE))
