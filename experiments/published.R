# The estimates and standard errors in published.py, but for those of bcdeter.
# Run it as `Rscript experiments/published.R`.
library(survival)
set.seed(1)
RESAMPLES <- 1000

show <- function(label, estimate, error) {
    writeLines(sprintf("%-32s %.4g (%.3g)", label, estimate, error))
}

show_effect <- function(study, model, term) {
    place <- match(term, names(coef(model)))
    show(paste(study, term), coef(model)[place], sqrt(model$var[place, place]))
}

# The variance's standard error is from the curvature of its profile log-likelihood.
show_frailty <- function(study, formula, table, term) {
    model <- coxph(update(formula, . ~ . + frailty(id)), table)
    profile <- function(variance) {
        fixed <- update(formula, bquote(. ~ . + frailty(id, theta = .(variance))))
        coxph(fixed, table)$history[[1]]$c.loglik
    }
    variance <- model$history[[1]]$theta
    step <- 0.05
    curvature <- -diff(sapply(variance + c(-step, 0, step), profile), differences = 2) / step^2
    show_effect(study, model, term)
    show(paste(study, "frailty variance"), variance, 1 / sqrt(curvature))
}

show_bootstrap <- function(labels, statistic, table) {
    resampled <- replicate(RESAMPLES, statistic(table[sample(nrow(table), replace = TRUE), ]))
    show(labels, statistic(table), apply(rbind(resampled), 1, sd))
}

show_frailty("kidney", Surv(time, status) ~ age + sex, kidney, "sex")
show_frailty("cgd", Surv(tstart, tstop, status) ~ treat, cgd, "treatrIFN-g")

model <- coxph(Surv(time, status) ~ trt + karno + strata(celltype), veteran)
for (term in c("trt", "karno")) show_effect("veteran", model, term)

causes <- transform(mgus2, cause = factor(ifelse(pstat == 1, 1, 2 * death)))
incidence <- summary(survfit(Surv(ptime, cause) ~ sex, causes), times = 360)
show(paste("mgus2", incidence$strata), incidence$pstate[, 2], incidence$std.err[, 2])

# Cox's survival curves, averaged over the patients with and without hormones.
gains <- function(table, horizon = 1826) {
    model <- coxph(
        Surv(rfstime, status) ~ hormon + age + meno + size + factor(grade) + nodes + pgr + er,
        table,
        model = TRUE
    )
    baseline <- subset(basehaz(model, centered = FALSE), time <= horizon)
    averaged <- function(given) {
        risk <- predict(model, transform(table, hormon = given), "risk", reference = "zero")
        survival <- c(1, rowMeans(exp(-outer(baseline$hazard, risk))))
        c(tail(survival, 1), sum(survival * diff(c(0, baseline$time, horizon))))
    }
    averaged(1) - averaged(0)
}
show_bootstrap(c("gbsg gain in survival", "gbsg gain in restricted mean"), gains, gbsg)

median_age <- function(table) {
    curve <- survfit(Surv(age, age + futime / 365.25, death) ~ 1, table)
    quantile(curve, 0.5, conf.int = FALSE)
}
show_bootstrap("flchain men's median age", median_age, subset(flchain, futime > 0 & sex == "M"))
