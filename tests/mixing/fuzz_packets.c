// Feeds random packets to the library. Each buffer has an allocation of its exact size.
#include <stdio.h>
#include <stdlib.h>

#include "kernels.c"

static void *noise(size_t bytes) {
  uint8_t *memory = malloc(bytes);
  // Now and then one byte throughout, so that the extreme codes also meet the last lanes.
  int same = rand() % 4 ? -1 : (int[]){0, 127, 128, 129, 255}[rand() % 5];
  for (size_t i = 0; i < bytes; i++) memory[i] = (uint8_t)(same < 0 ? rand() >> 4 : same);
  return memory;
}

static void try_once(int group, void (*entry)(const Job *, int64_t, int64_t)) {
  Parameter table[3];
  Job job = {.table = table, .group = group, .rows = 1, .is_bfloat16 = rand() % 2};
  job.parameters = 1 + rand() % 3, job.packet_count = rand() % 4;
  int64_t width = 0, codes = 0;
  for (int i = 0; i < job.parameters; i++) {
    int64_t count = (int[]){0, rand() % (2 * group), rand() % (LANES * group)}[rand() % 3];
    count += rand() % (group > 16 ? 2 : 6) * LANES * group;
    int64_t groups = (count + group - 1) / group;
    table[i] = (Parameter){width, count, job.blocks, codes};
    width += count, codes += groups, job.blocks += (groups + LANES - 1) / LANES;
  }
  job.packet_stride = 2 * job.blocks + codes;
  job.x = noise(width * (job.is_bfloat16 ? 2 : 4)), job.z = noise(width * 4);
  job.offsets = rand() % 2 ? noise(width * 4) : NULL;
  job.packets = noise(job.packet_stride * (job.packet_count ? job.packet_count : 1));
  job.weights = noise(job.packet_count * 3 * job.parameters * 4);
  if (!job.packet_count || rand() % 4 == 0)
    job.keep = noise(4), job.decay = noise(job.parameters * 4);
  int64_t middle = rand() % (job.blocks + 1);
  entry(&job, 0, middle);
  entry(&job, middle, job.blocks);
  const void *all[] = {job.x, job.z, job.offsets, job.packets, job.weights, job.keep, job.decay};
  for (int i = 0; i < 7; i++) free((void *)all[i]);
}

int main(void) {
  int tries = 0;
  for (; tries < 127 * 12; tries++) {
    int group = 1 + tries % 127;
    try_once(group, run_default);
#if defined(__GNUC__) && defined(__x86_64__)
    if (__builtin_cpu_supports("avx2")) try_once(group, run_avx2);
    if (__builtin_cpu_supports("avx512bw")) try_once(group, run_avx512);
#endif
  }
  printf("%d tries\n", tries);
}
