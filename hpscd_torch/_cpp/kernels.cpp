// All the kernels. The build compiles this file once for each instruction set, named by HPSCD_ISA.
#include "api.h"
#include "constrained/fit.h"
#include "constrained/sparse_sweeps.h"
#include "core/layer.h"
#include "core/ridge_choice.h"
#include "core/select.h"
#include "core/summary.h"
#include "passes/fused.h"
#include "passes/gram.h"
#include "passes/sparse_steps.h"
#include "passes/sweep_loop.h"
#include "small/batch.h"
#include "small/gradient.h"

namespace hpscd::HPSCD_ISA {

extern const Kernels kernels;
const Kernels kernels = {
    isa_name, run_gram,          run_fused_pass,   run_sweep,        solve_small,   find_gradients,
    pivot,    solve_constrained, reduce,           finish,           choose_ridges, fit_layer,
    select,   run_sweeps,        run_sparse_steps, run_sparse_sweeps};

}  // namespace hpscd::HPSCD_ISA
