"""Size limits on scenarios and envs. Input that exceeds one raises `InputError` at once."""

MAX_CONTENTS = 100_000
MAX_CELLS = 10_000
MAX_ENTRIES = 4_000_000  # This limits the queue matrix's size, stations times contents.
MAX_LOAD = 10_000_000  # This limit on requests per slot keeps counters within 32 bits.
MAX_QUEUE_LIMIT = 1_000_000
MAX_CHANNELS = 16  # This limits the contents that one station sends in a slot.
MAX_FADING_STATES = 8  # This limits the size of one station's fading Markov chain.
MAX_PMF_ENTRIES = 20_000_000  # This limits stations x contents x the longest arrival pmf.
MAX_INTERFERING_PAIRS = 100_000  # Interfering pairs are counted with any repeats.
MAX_CLIQUES = 10_000  # Each clique of interfering cells needs a multiplier in the lower bounds.
MAX_FILE_BYTES = 128 * 2**20
MAX_SLOTS = 5_000_000  # This limits the length of a replayed log.
MAX_JOINT_ACTIONS = 100_000
MAX_BATCH_ENTRIES = 500_000_000  # This limits queue and mask entries, summed over a batch of envs.
MAX_TABLE_ENTRIES = 20_000_000  # This limits a tabular learner's states times joint actions.
