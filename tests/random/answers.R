# Writes answers.json: Rscript tests/random/answers.R > tests/random/answers.json
# A row is: function, arguments, sample kind, the last draw, the mean of all, the next uniform.
rows <- character()
json <- function(x) {
  if (is.logical(x)) return(tolower(x))
  text <- paste(sprintf("%.16g", x), collapse = ", ")
  if (length(x) > 1) paste0("[", text, "]") else text
}
add <- function(name, ..., kind = "Rejection") {
  suppressWarnings(set.seed(2024, sample.kind = kind))
  x <- as.double(do.call(name, list(...)))
  rows <<- c(rows, sprintf(
    '["%s", [%s], "%s", %s, %s, %s]', name, paste(sapply(list(...), json), collapse = ", "),
    kind, json(x[length(x)]), json(mean(x)), json(runif(1))
  ))
}

n <- 50000
add("runif", n, c(-1, 2, 3), c(3, 5))
add("rnorm", n, c(1, 2), c(0, 1, 3.5))
for (shape in c(0.001, 0.3, 0.999, 1, 1.5, 3.686, 3.687, 13.022, 13.023, 1e6)) add("rgamma", n, shape)
add("rgamma", n, c(0, 0.5, 2, 2, 8, 50, 0.9), c(0.25, 7))
for (mean in c(1e-4, 1, 9.999, 10, 11.15, 33, 2500, 3e9, 1e15)) add("rpois", n, mean)
add("rpois", n, c(0, 3, 3, 9, 40, 40, 12))
for (size in c(1, 59, 60, 300, 5000, 1e7)) for (p in c(0.01, 0.5, 0.9)) add("rbinom", n, size, p)
add("rbinom", n, 2^31 - 2, 1e-8)
add("rbinom", n, c(0, 10, 400, 400, 75), c(0, 0.5, 1, 0.2, 0.2, 0.7))
for (kind in c("Rejection", "Rounding")) {
  for (m in c(1, 2, 64, 65, 32769, 65537, 1e7 + 1, 2^31 - 1, 2^31, 2^48, 4.5e15)) {
    add("sample", m, min(m, 20000), kind = kind)
  }
  for (m in c(1, 6, 65536)) add("sample", m, 500, TRUE, kind = kind)
  add("sample", 7, 5, FALSE, c(3, 9, 0, 1, 5, 7, 2), kind = kind)
  add("sample", 7, 500, TRUE, c(3, 9, 0, 1, 5, 7, 2), kind = kind)
}
cat("[\n", paste(rows, collapse = ",\n"), "\n]\n", sep = "")
