/** In one list, and in each part of one request. A full list has 650 kB. */
export const GRANTEES_MAX = 10_000;

/** A table has a row for the publisher too. */
export const TABLE_ROWS_MAX = GRANTEES_MAX + 1;
/** A row takes 148 bytes as Bee writes it. */
export const TABLE_BYTES_MAX = 2 * 1024 * 1024;

// A history may grow to any length, so that no limit ever stands in the way of a revocation. Finding or
// adding an entry reads at most 40 nodes, and only the search for another access key reads more.

/** A node has at most ten forks, which take 2,368 bytes as Bee writes them. */
export const HISTORY_NODE_BYTES_MAX = 4096;
/** The search for the access key of a reference ends after this many entries, or this many bytes of tables. */
export const SEARCH_ENTRIES_MAX = 1024;
export const SEARCH_BYTES_MAX = 64 * 1024 * 1024;
