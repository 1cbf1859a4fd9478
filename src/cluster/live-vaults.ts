import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Vault } from '../rules/ledger/vaults/directory.ts';
import { Directory } from '../rules/ledger/vaults/directory.ts';

/** The vaults that were looked up while a ledger had `size` entries. Reading one takes several trips through its trie. */
const lookedUp = new WeakMap<Ledger, { size: number; vaults: Map<string, Vault> }>();

/** The vault of that name, as this node's ledger has it now. */
export async function liveVault(ledger: Ledger, name: string): Promise<Vault | null> {
  const earlier = lookedUp.get(ledger);
  const known =
    earlier?.size === ledger.size ? earlier : { size: ledger.size, vaults: new Map<string, Vault>() };
  lookedUp.set(ledger, known);
  const vault = known.vaults.get(name) ?? (await new Directory(ledger).vaultNamed(name));
  if (vault) known.vaults.set(name, vault);
  return vault;
}
