# Writes R's own files. Run it in this folder.
cohort <- data.frame(
  age = c(0, 0.1, 34.25, 61, NA),
  status = c(0L, 0L, 1L, 1L, 0L),
  town = c("Z\u00fcrich", "Bern", NA, "Bern", "Z\u00fcrich")
)
cohort$smoking <- factor(c(3, 1, 2, NA, 1), 1:4, c("never", "former", "current", "unused"))
cohort$ill <- c(TRUE, FALSE, NA, TRUE, FALSE)
cohort$parity <- c(1L, NA, 0L, 2L, 3L)
cohort$born <- as.Date(c("1950-03-01", NA, "2000-02-29", "1970-01-01", "1969-12-31"))
cohort$seen <- as.POSIXct("2020-06-01 12:30:00", tz = "Europe/Zurich") + 0:4
cohort$wait <- as.difftime(c(36, 1, NA, 240, 0), units = "hours")
# As haven and bit64 store their columns.
cohort$job <- structure(
  c(2, 1, 9, 2, 1), labels = c(nurse = 1, clerk = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
bits <- writeBin(c(1L, 268435456L, 2L, 268435456L, 1L, 0L, 2L, 0L, 3L, 0L), raw(), endian = "little")
cohort$id <- structure(readBin(bits, "double", 5, endian = "little"), class = "integer64")
cohort$visits <- I(list(1, 2:3, 4, 5, 6))
class(cohort) <- c("tbl_df", "tbl", "data.frame")

saveRDS(cohort, "cohort.rds")
saveRDS(1:3, "vector.rds")
pilot <- data.frame(age = 1:2, site = c("a", "b"))
twice <- function(x) 2 * x
save(twice, pilot, cohort, file = "cohort.RData", compress = "xz", version = 2)
