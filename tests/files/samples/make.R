# Writes the made-up samples in this folder. Needs R with haven, bit64 and foreign, and Gnumeric.
library(haven)

grades <- c(low = 1, medium = 2, high = 3)
plain <- data.frame(
  id = c(101, 102, 103, 120000000004),
  town = c("Köln", "Oslo", NA, "Köln"),
  score = c(0.1, NA, 1.234, -2.5),
  count = c(3L, 0L, 7L, 2L),
  day = as.Date(c("2024-01-31", NA, "1959-12-31", "2000-02-29"))
)
coded <- function(grade, ok) cbind(plain, grade = grade, ok = ok)
words <- coded(factor(c("high", "low", NA, "medium"), names(grades)), c(TRUE, FALSE, NA, TRUE))

write.csv(words, "clean.csv", row.names = FALSE, na = "")
for (kind in c("xls", "ods")) system2("ssconvert", c("clean.csv", paste0("gnumeric.", kind)))
writeLines(c("id,x", "1,2.5", "2,=1/0", "3,=NA()", "4,=1+1"), formulas <- tempfile(fileext = ".csv"))
system2("ssconvert", c(formulas, "formulas.xls"))

saveRDS(words, "base.rds")
saveRDS(tibble::as_tibble(words), "tibble.rds", compress = "xz", version = 2)
# foreign marks no column as a date, and writes UTF-8 into a format from before Unicode.
old <- transform(words, town = ifelse(is.na(town), " ", town), day = format(day))
foreign::write.dta(transform(old, day = ifelse(is.na(day), " ", day)), "foreign.dta")

stata <- coded(
  labelled(c(3, 1, tagged_na("a"), 2), c(grades, Refused = tagged_na("a"))),
  labelled(c(1, 2, tagged_na("z"), 1), c(Yes = 1, No = 2))
)
stata$score[2] <- tagged_na("b")
write_dta(stata, "haven.dta")

spss <- coded(
  labelled_spss(c(3, 1, 9, 2), c(grades, Refused = 9), na_values = 9),
  labelled_spss(c(1, 2, -8, 1), c(Yes = 1, No = 2), na_range = c(-9, -1))
)
spss$score <- labelled_spss(c(0.1, 999, 1.234, -2.5), na_values = 999)
spss$town <- labelled_spss(c("K", "O", "X", "K"), c("Köln" = "K", Oslo = "O"), na_values = "X")
write_sav(spss, "haven.sav")
write_sav(spss, "haven.zsav", compress = "zsav")
saveRDS(spss, "labelled.rds", compress = "bzip2")

sas <- coded(as.character(words$grade), c(1, 0, tagged_na("A"), 1))
write_xpt(sas, "haven.xpt")
write_sas(sas, "haven.sas7bdat")

odd <- data.frame(
  big = bit64::as.integer64(c("9007199254740993", "2", "3")),
  digits = as.character(c(7L, NA, 9L)),
  gears = factor(c(5, 3, NA), c(5, 4, 3)),
  size = ordered(c("a", "b", "a")),
  at = as.POSIXct(c("2024-07-01 12:30:00", NA, "2024-01-01 00:00:01"), tz = "Europe/Oslo"),
  latin = iconv(c("é", "ü", "a"), "UTF-8", "latin1"),
  row.names = c("p", "q", "r")
)
odd$scaled <- scale(1:3)
odd$pair <- matrix(1:6, 3)
odd$judge <- data.frame(score = c(0.5, 1, NA))
odd$tags <- list(c("é", "b"), "c", NULL)
saveRDS(odd, "odd.rds")
saveRDS(list(1, 2), "list.rds")
