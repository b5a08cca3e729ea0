package config

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Quotas say how much each account may store. A quota of zero allows nothing new.
type Quotas struct {
	Principals           int `toml:"principals"`
	Roles                int `toml:"roles"`
	Resources            int `toml:"resources"`
	ReferenceSets        int `toml:"reference_sets"`
	Bindings             int `toml:"bindings"`
	APIKeys              int `toml:"api_keys"`
	Revocations          int `toml:"revocations"`
	Releases             int `toml:"releases"`
	BindingsPerPrincipal int `toml:"bindings_per_principal"`
	PolicyBytes          int `toml:"policy_bytes"`
	SecretBytes          int `toml:"secret_bytes"`
	ObjectBytes          int `toml:"object_bytes"`
	// Accounts overrides those quotas, by an account's id and a quota's key.
	Accounts map[string]map[string]int `toml:"accounts"`
}

func defaultQuotas() Quotas {
	return Quotas{
		Principals:           250_000,
		Roles:                50_000,
		Resources:            1_000_000,
		ReferenceSets:        10_000,
		Bindings:             250_000,
		APIKeys:              100_000,
		Revocations:          100_000,
		Releases:             250_000,
		BindingsPerPrincipal: 10_000,
		PolicyBytes:          128 << 20,
		SecretBytes:          256 << 20,
		ObjectBytes:          1 << 30,
	}
}

// For returns the quotas of one account, by key.
func (q Quotas) For(account string) map[string]int {
	limits := q.common()
	maps.Copy(limits, q.Accounts[account])
	return limits
}

// common returns, by key, the quotas of an account that has no overrides.
func (q Quotas) common() map[string]int {
	limits := map[string]int{}
	for field, value := range reflect.ValueOf(q).Fields() {
		if value.Kind() == reflect.Int {
			limits[field.Tag.Get("toml")] = int(value.Int())
		}
	}
	return limits
}

// Check returns every fault in the quotas.
func (q Quotas) Check() error {
	common := q.common()
	known := slices.Sorted(maps.Keys(common))
	faults := checkQuotaTable("quotas", common, known)
	for _, account := range slices.Sorted(maps.Keys(q.Accounts)) {
		table := "quotas.accounts." + account
		if account == sts.SystemAccount {
			faults = append(faults, fmt.Errorf("%s: the system has no quotas", table))
		}
		if err := object.CheckAccountID(account); err != nil {
			faults = append(faults, fmt.Errorf("quotas.accounts.%.140q: %w", account, err))
		}
		faults = append(faults, checkQuotaTable(table, q.Accounts[account], known)...)
	}
	return errors.Join(faults...)
}

func checkQuotaTable(table string, limits map[string]int, known []string) (faults []error) {
	for _, key := range slices.Sorted(maps.Keys(limits)) {
		switch {
		case !slices.Contains(known, key):
			faults = append(faults, fmt.Errorf("%s: unknown quota %q%s", table, key, suggest.HintOrList(key, known)))
		case limits[key] < 0:
			faults = append(faults, fmt.Errorf("%s.%s must not be negative", table, key))
		}
	}
	return faults
}
