# ---- The data for analysis -----------------------------------------------------------------------

# What the audit trail's last such action changed for each subject, or NA.
last_change <- function(audit, action, key, subjects) {
  own <- audit[rev(which(audit$action == action)), ]
  c(vapply(own$after, function(cell) at(json(cell), key), ""), NA)[match(subjects, own$subject)]
}

# The columns that number the arms. The dictionary says which arm each is of.
arm_columns <- function(own, fields) {
  columns <- list()
  available <- lapply(own$available, function(cell) unlist(json(cell)))
  label <- "Probability (P) of "
  for (k in which(grepl("^probability_[0-9]+$", fields$field) & startsWith(fields$label, label))) {
    arm <- substring(fields$label[k], nchar(label) + 1)
    place <- vapply(available, function(arms) match(arm, arms), 0)
    pick_out <- function(cells) as.numeric(Map(function(x, i) numbers_in(x)[i], cells, place))
    named <- function(what) sub("probability", what, fields$field[k])
    columns[[named("score")]] <- pick_out(own$scores)
    columns[[named("probability")]] <- ifelse(is.na(place), 0, pick_out(own$probabilities))
    columns[[named("available")]] <- ifelse(is.na(place), "no", "yes")
  }
  columns
}

# What each column of a randomisation's data should hold, if the file has that column.
due_columns <- function(own, data, audit, fields, asked, design_for) {
  due <- as.list(own[c("number", "subject", "arm", "virtual_arm", "draw", "period", "sibling_of",
    "first_choice", "block_number", "block_size", "block_position")])
  due$in_error <- c("no", "yes")[own$in_error + 1]
  due$manual <- c("yes", "no")[own$how %in% c("drawn", "twin") + 1]
  moved <- last_change(audit, "transfer", "site", own$subject)
  due$site <- ifelse(is.na(moved), own$site, moved)
  due <- c(due, arm_columns(own, fields))
  designs <- Map(design_for, own$version, own$randomisation)
  for (name in unique(unlist(lapply(designs, function(design) names(design$factors))))) {
    used <- vapply(designs, function(design) name %in% names(design$factors), NA)
    due[[paste0("factor_", name)]] <- ifelse(used, own[[level_column(name)]], "")
  }
  redated <- last_change(audit, "correct_date", "randomised_at", own$subject)
  due$randomised_at <- ifelse(is.na(redated) | own$randomisation != "main", own$at, redated)
  # A column whose name a question has taken gains an underscore.
  for (name in asked) {
    taken <- tolower(names(due)) == tolower(name)
    names(due)[taken] <- paste0(names(due)[taken], "_")
    due[[name]] <- own[[paste0("answer_", name)]]
  }
  due[intersect(names(due), names(data))]
}

# A time may be given in another zone, or only to the minute.
same_cells <- function(due, cells) {
  if (is.numeric(due)) {
    numbers <- suppressWarnings(as.numeric(cells))
    return(ifelse(is.na(due), !nzchar(cells), abs(due - numbers) <= 1e-12 * pmax(1, abs(due))))
  }
  same <- due == cells
  timed <- !same & grepl("^\\d{4}-..-..T", due) & grepl("^\\d{4}-..-..T", cells)
  same[timed] <- seconds(due[timed]) %/% 60 == seconds(cells[timed]) %/% 60
  same
}

# The files for analysis, and the kits that were given, must agree with the history.
check_data <- function(made, loads, audit, design_for) {
  version <- tail(loads$version, 1)
  kits <- if (file.exists("kits.csv")) read_table("kits.csv")
  dictionary <- read_table("dictionary.csv")
  for (name in unique(loads$randomisation)) {
    dataset <- paste0("allocations", if (name != "main") paste0("-", name))
    file <- paste0(dataset, ".csv")
    data <- read_table(file)
    own <- made[made$randomisation == name, ]
    fields <- dictionary[dictionary$dataset == dataset, ]
    require_that(alike(names(data), fields$field), file, " has other columns than the dictionary.")
    require_that(c("subject", "arm") %in% names(data), file, " has no subjects, or no arms.")
    require_that(nrow(data) == nrow(own), file, " differs from the events in its number of rows.")
    if (nrow(data) != nrow(own) || !nrow(own)) next
    asked <- design_for(version, name)$asked
    due <- due_columns(own, data, audit, fields, asked, design_for)
    for (column in names(due)) {
      require_that(same_cells(due[[column]], data[[column]]),
        file, " differs from the events in ", column, ".")
    }
    codes <- strsplit(data$kit, " ")
    k <- rep(seq_along(codes), lengths(codes))
    due <- vapply(k, function(k) {
      at(design_for(own$version[k], name)$arms[[own$arm[k]]], "sequence", own$arm[k])[[1]]
    }, "")
    held <- c(kits$arm, "")[match(unlist(codes), kits$code)]
    for (wrong in unique(k[is.na(held) | held != due])) {
      fault("Subject ", own$subject[wrong], " was given a kit that is not of their arm.")
    }
  }
}
