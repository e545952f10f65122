# Writes this folder's R files with the classes' own packages. Run it here: Rscript make.R
# The matrix has 1 to 48 in R's order, for 8 genes and 6 cells, unless a comment says otherwise.
suppressMessages(for (name in c("SeuratObject", "phyloseq", "edgeR", "SingleCellExperiment",
                                "MultiAssayExperiment")) library(name, character.only = TRUE))
stopifnot(packageVersion("SeuratObject") >= "5")
keep <- function(object, name, ...) saveRDS(object, paste0(name, ".rds"), compress = "xz", ...)
genes <- paste0("g", 0:7)
cells <- paste0("c", 0:5)
counts <- matrix(1:48, 8, dimnames = list(genes, cells))
kind <- c("a", "a", "b", "b", "c", NA)
about <- data.frame(kind, row.names = cells)
symbols <- data.frame(Symbol = LETTERS[1:8])

taxa <- tax_table(matrix(LETTERS[1:8], dimnames = list(genes, "Genus")))
keep(phyloseq(otu_table(counts, TRUE), sample_data(about[6:1, , drop = FALSE]), taxa), "phyloseq")
keep(otu_table(t(counts), FALSE), "otu_table")
keep(DGEList(counts, samples = about, genes = symbols), "dgelist")
keep(new("EList", list(weights = counts * 0, E = counts, genes = symbols, targets = about)), "elist")

odd <- DataFrame(
  kind = Rle(factor(kind)), day = as.Date("2024-02-28") + c(0:4, NA),
  time = as.POSIXct("2024-01-02 03:04:05", tz = "UTC") + 0:5, flag = c(TRUE, FALSE, NA),
  big = bit64::as.integer64(2)^40 + 0:5, tags = CharacterList(lapply(0:5, head, x = letters)),
  sets = I(lapply(1:6, seq_len)), number = as.character(11:16), bytes = as.raw(1:6),
  row.names = cells
)
odd$inner <- DataFrame(x = 1:6)
odd$pair <- cbind(u = 1:6, v = 7:12)
fit <- lm(y ~ x, data.frame(x = 1:5, y = c(1, 0, 3, 2, 6)))
compiled <- compiler::cmpfun(function(x, ...) {
  for (i in x) if (i) sum(i, ...) else lapply(x, function(y, z = 1) y ~ z)
})
keep(SingleCellExperiment(list(counts = counts), colData = odd,
                          metadata = list(fit, compiled, as.raw(1:9))), "experiment")

patients <- data.frame(kind = c("b", "a"), row.names = c("p2", "p1"))
links <- data.frame(assay = factor(rep(c("rna", "protein"), c(6, 2))), colname = c(cells, "x", "y"),
                    primary = c("p1", "p1", "p2", "p2", "p2", "p1", "p1", "p2"))
parts <- list(protein = matrix(1:4, 2, dimnames = list(c("u", "v"), c("x", "y"))),
              rna = SummarizedExperiment(list(counts = counts)))
keep(MultiAssayExperiment(parts, patients, links), "multiple")

sparse <- as(counts, "CsparseMatrix")
tags <- sparse[1:2, ] + 100
rownames(tags) <- c("t1", "t2")
tagged <- function(own) CreateSeuratObject(list(`Antibody Capture` = tags[, own],
                                                `Gene Expression` = sparse[, own]))
keep(merge(tagged(1:3), tagged(4:6)), "seurat_tags")
split_up <- CreateSeuratObject(sparse, meta.data = about)
LayerData(split_up, "counts.corrected") <- sparse * 2
split_up[["RNA"]] <- split(split_up[["RNA"]], c("x", "y", "x", "y", "x", "y"), layers = "counts")
keep(split_up, "seurat_split")

workspace <- list2env(list(
  values = counts, metadata = about[6:1, , drop = FALSE], fit = fit, compiled = compiled,
  primitive = sum, base = .BaseNamespaceEnv, namespace = asNamespace("stats"),
  bytes = as.raw(1:9), complex = 1i, place = baseenv(), package = as.environment("package:stats"),
  pointer = new("externalptr"), weak = rlang::new_weakref(globalenv()), text = "\u00e9 ?\n",
  nest = Reduce(function(inner, n) list(inner), 1:1500, NULL)
))
for (n in 1:1200) assign(paste0("n", n), 0, workspace)
for (form in c("binary", "ascii")) {
  save(list = ls(workspace), envir = workspace, file = paste0(form, ".rda"), compress = "xz",
       ascii = form == "ascii")
}
