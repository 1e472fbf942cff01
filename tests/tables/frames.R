# Writes frames.rda, whose objects test_r_data.py reads. Run it here: Rscript frames.R
plain <- data.frame(a = c(1.5, 2.25, -3, 0.5), b = c(0.125, 7, 2.5, 1))
beside <- function(column, frame = plain) { frame$z <- column; frame }
z <- c(100.5, 101.5, 104.5, 109.5)
labelled <- c("haven_labelled", "vctrs_vctr", "double")
bits <- writeBin(c(1000L, 1L, 7L, 0L, -5L, -1L, 0L, NA), raw(), endian = "little")

integer64 <- beside(structure(readBin(bits, "double", 4, endian = "little"), class = "integer64"))
shifted_ts <- beside(ts(z, start = 5))
reversed_ts <- beside(ts(z), plain[4:1, ])
scaled <- beside(scale(z, 100, 2))
user_missing <- beside(structure(c(99, 1.5, -8, 2.5), labels = c(refused = 99), na_values = 99,
                                 na_range = c(-9, -7), class = c("haven_labelled_spss", labelled)))
with_na <- beside(c(NA, 2.5, NaN, 4))
whole_na <- beside(c(NA, 20L, 3L, 45L))
duration <- beside(as.difftime(z, units = "mins"))

factor <- beside(factor(c("u", NA, "v", "u")))
logical <- beside(c(TRUE, NA, FALSE, TRUE))
date <- beside(as.Date(c("2020-01-31", NA, "1960-05-01", "2020-02-01")))
moment <- beside(as.POSIXct("2020-01-31 12:30:00", tz = "UTC") + 0:3)
codes <- beside(structure(c(1, 2, 2, 1), labels = c(f = 1, m = 2), class = labelled))
listed <- beside(list(1, 2:3, "a", NULL))
strange <- beside(structure(z, class = "circular"))

twice <- cbind(plain, plain + 10)
matrix_column <- beside(cbind(u = z, v = -z))
nested <- beside(plain * 2)
several_ts <- ts(as.matrix(plain), start = 1991, frequency = 260)
one_ts <- ts(z, start = 1871)
bare_matrix <- unname(as.matrix(plain))
named_rows <- data.frame(plain, row.names = c("Alabama", "Alaska", "Łódź", "Ohio"))
a_function <- sum
rm(beside, z, labelled, bits)
save(list = ls(), file = "frames.rda", compress = "xz")
