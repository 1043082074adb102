// Finds the instruction sets that this processor has. This file is compiled for the baseline.
#include "api.h"

namespace hpscd {

namespace baseline {
extern const Kernels kernels;
}
#ifdef HPSCD_X86
namespace avx2 {
extern const Kernels kernels;
}
namespace avx512 {
extern const Kernels kernels;
}
#endif

const Kernels* const* available_kernels() {
#ifdef HPSCD_X86
#ifdef HPSCD_AVX512
    constexpr const Kernels* widest = &avx512::kernels;
#else
    constexpr const Kernels* widest = nullptr;  // The build has found that it cannot run here.
#endif
    static const Kernels* const all[] = {widest, &avx2::kernels, &baseline::kernels, nullptr};
    // These builtins also check that the operating system saves the registers.
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return all + 2;
    const bool has_avx512 =
        __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
    return has_avx512 && all[0] ? all : all + 1;
#else
    static const Kernels* const all[] = {&baseline::kernels, nullptr};
    return all;
#endif
}

}  // namespace hpscd
