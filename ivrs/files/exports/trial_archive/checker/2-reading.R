# ---- Reading -------------------------------------------------------------------------------------

existing <- function(path) if (file.exists(path)) path else stop(path, " is missing.")
read_bytes <- function(path) readBin(existing(path), "raw", file.size(path))

read_text <- function(path) {
  text <- rawToChar(read_bytes(path))
  Encoding(text) <- "UTF-8"
  text
}

read_table <- function(path) {
  table <- read.csv(existing(path),
    colClasses = "character", na.strings = character(), check.names = FALSE, encoding = "UTF-8")
  table[] <- lapply(table, function(cells) {
    sub("^'(?=['\\s]*[-=+@\uff1d\uff0b\uff0d\uff20])", "", cells, perl = TRUE)
  })
  table
}

# A table's value for a key. R's `$` would take "probabilities" for "probability".
at <- function(table, key, default = NULL) {
  if (key %in% names(table)) table[[match(key, names(table))]] else default
}

TOKEN <- paste(
  '(?s)"""(?:[^"\\\\]++|\\\\.|"(?!""))*+"{3,5}', "'''.*?'{3,5}", '"(?:[^"\\\\]++|\\\\.)*+"',
  "'[^']*'", "#[^\\n]*", "[][{}=:,]", "[^][{}=:,#\"'\\s]+",
  sep = "|"
)
ESCAPED <- c(b = "\b", t = "\t", n = "\n", f = "\f", r = "\r", '"' = '"', "\\" = "\\")

unquote <- function(token) {
  marks <- if (grepl("^(\"\"\"|''')", token)) 3 else 1
  text <- sub("^\r?\n", "", substr(token, marks + 1, nchar(token) - marks))
  if (startsWith(token, "'") || !grepl("\\", text, fixed = TRUE)) return(text)
  found <- gregexpr("\\\\(u.{4}|U.{8}|\\s+|.)", text, perl = TRUE)
  regmatches(text, found) <- list(vapply(substring(regmatches(text, found)[[1]], 2), function(x) {
    if (grepl("^[uU]", x)) intToUtf8(strtoi(substring(x, 2), 16L)) else at(ESCAPED, x, "")
  }, ""))
  text
}

# Sets the value at a path of keys, or adds it to the list there. A list stands for its last table.
put <- function(table, path, value, add = FALSE) {
  if (length(table) && is.null(names(table))) {
    table[[length(table)]] <- put(table[[length(table)]], path, value, add)
    return(table)
  }
  old <- at(table, path[1], list())
  if (length(path) > 1) {
    value <- put(old, path[-1], value, add)
  } else if (add || identical(value, list())) {
    value <- c(old, if (add) list(value))
  }
  c(table[names(table) != path[1]], setNames(list(value), path[1]))
}

# Reads a trial file's TOML or, as one `value`, a cell's JSON. A date stays text.
parse_text <- function(text, value = FALSE) {
  tokens <- regmatches(text, gregexpr(TOKEN, text, perl = TRUE))[[1]]
  tokens <- tokens[!startsWith(tokens, "#") & tokens != ","]
  quoted <- grepl("^[\"']", tokens)
  place <- 0
  take <- function() tokens[[place <<- place + 1]]
  taken <- function(mark) tokens[[place + 1]] == mark && take() == mark
  read_path <- function() {
    path <- character()
    while (!(token <- take()) %in% c("=", ":", "]")) {
      bare <- strsplit(token, ".", fixed = TRUE)[[1]]
      path <- c(path, if (quoted[place]) unquote(token) else bare[nzchar(bare)])
    }
    path
  }
  read_value <- function() {
    token <- take()
    found <- list()
    if (quoted[place]) return(trimws(unquote(token)))
    if (token == "[") {
      while (!taken("]")) found <- c(found, list(read_value()))
    } else if (token == "{") {
      while (!taken("}")) {
        path <- read_path()
        found <- put(found, path, read_value())
      }
    } else {
      number <- suppressWarnings(as.numeric(gsub("_", "", token)))
      found <- switch(token, true = TRUE, false = FALSE, if (is.na(number)) token else number)
    }
    found
  }
  if (value) return(if (length(tokens)) read_value())
  file <- list()
  section <- character()
  while (place < length(tokens)) {
    if (taken("[")) {
      add <- taken("[")
      section <- read_path()
      if (add) take()
      file <- put(file, section, list(), add)
    } else {
      path <- c(section, read_path())
      file <- put(file, path, read_value())
    }
  }
  file
}

json <- function(cell) parse_text(cell, value = TRUE)
numbers_in <- function(cell) as.numeric(strsplit(gsub("[][]", "", cell), ",")[[1]])
