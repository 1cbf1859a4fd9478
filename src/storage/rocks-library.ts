import type RocksDB from 'rocksdb-native';
import { loadNativePackage } from '../base/native/packages.ts';

/** Throws a refusal that names the cause and the remedy if this system cannot run RocksDB. */
export function loadRocksDB(): typeof RocksDB {
  return loadNativePackage('rocksdb-native');
}
