package main

import (
	"slices"
	"time"

	"github.com/traefik-idempotency/idempotency/dev/rig"
)

// plan describes one run.
type plan struct {
	name string
	// topology is sentinel or cluster. With none, each gateway reaches one Redis through a relay, or a link if linked is set.
	topology string
	linked   bool
	hold     bool
	// confirmed sets minReplicas to 1.
	confirmed bool
	// large gives a tenth of the keys a response of 200 KiB.
	large bool
	// renewing sets renewLock, and gives a twentieth of the keys a call that outlasts inProgressTtl.
	renewing bool
	// lookups sets lookupPath. Some attempts are then lost or late, and clients retry until they have an answer.
	// With unfenced, the backend says release for whatever it has not done yet.
	lookups, unfenced bool
	// frequent makes half of the backend's attempts go wrong, so that one key meets several faults among its duplicates.
	frequent bool
	// faults are beside reloads and kills of Traefik.
	faults []injector
	// divisor scales the number of requests down. With 0 the run ends after one turn of each fault.
	divisor int

	// release is the commit that the gateways begin with, if any.
	release  string
	mutation *mutation
	// mustFind is part of a violation that the checker must report, in a run with a known fault.
	mustFind string
}

func (p plan) executionTimeout() time.Duration {
	if p.renewing {
		return inProgressTTL + 5*time.Second
	}
	return inProgressTTL - time.Second
}

var lastRelease = rig.Releases[len(rig.Releases)-1]

var (
	cuts      = []injector{cutsBefore, cutsAfter}
	failovers = []injector{masterKilled, plannedFailover, masterCutFromPeers, masterCutFromAll, replicaCut, gatewaysCut}
	// Only a Sentinel can be left behind with a master that goes on taking writes.
	sentinelFailovers = append([]injector{masterCutWithSentinel}, failovers...)
	// One turn of these takes every gateway to the other version and back.
	upgrades = append(slices.Repeat([]injector{rollingUpgrade}, 2*gatewayCount), cuts...)
)

var plans = []plan{
	{name: "hold", hold: true, faults: cuts, divisor: 1},
	{name: "release", faults: cuts, divisor: 1},

	{name: "sentinel", topology: "sentinel", hold: true, confirmed: true, faults: sentinelFailovers, divisor: 4},
	{name: "sentinel-release", topology: "sentinel", confirmed: true, faults: sentinelFailovers, divisor: 4},
	{name: "sentinel-async", topology: "sentinel", hold: true, faults: sentinelFailovers, divisor: 4},
	{name: "sentinel-release-async", topology: "sentinel", faults: sentinelFailovers, divisor: 4},
	{name: "cluster", topology: "cluster", hold: true, confirmed: true, faults: failovers, divisor: 4},
	{name: "cluster-release", topology: "cluster", confirmed: true, faults: failovers, divisor: 4},
	{name: "cluster-async", topology: "cluster", hold: true, faults: failovers, divisor: 4},
	{name: "cluster-release-async", topology: "cluster", faults: failovers, divisor: 4},
	{name: "no-replica", topology: "sentinel", confirmed: true, faults: []injector{masterKilledUnderBurst}},

	{name: "full", linked: true, faults: []injector{redisFull, writesRefused, linkCut}, divisor: 4},
	{name: "slow", linked: true, large: true, faults: []injector{linkSlowed, linkCut}, divisor: 10},
	{name: "upgrade", hold: true, release: lastRelease, faults: upgrades, divisor: 4},
	{name: "upgrade-release", release: lastRelease, faults: upgrades, divisor: 4},

	{name: "long", hold: true, renewing: true, faults: cuts, divisor: 4},
	{name: "long-release", renewing: true, faults: cuts, divisor: 4},
	{name: "long-sentinel", topology: "sentinel", hold: true, confirmed: true, renewing: true, faults: sentinelFailovers, divisor: 4},
	{name: "long-sentinel-release", topology: "sentinel", confirmed: true, renewing: true, faults: sentinelFailovers, divisor: 4},
	{name: "long-cluster", topology: "cluster", hold: true, confirmed: true, renewing: true, faults: failovers, divisor: 4},
	{name: "long-cluster-release", topology: "cluster", confirmed: true, renewing: true, faults: failovers, divisor: 4},

	{name: "lookup", hold: true, lookups: true, faults: cuts, divisor: 1},
	{name: "lookup-frequent", hold: true, lookups: true, frequent: true, faults: cuts, divisor: 1},
	{name: "lookup-long", hold: true, lookups: true, renewing: true, faults: cuts, divisor: 4},
	{name: "lookup-sentinel", topology: "sentinel", hold: true, confirmed: true, lookups: true, faults: sentinelFailovers, divisor: 4},
	{name: "lookup-cluster", topology: "cluster", hold: true, confirmed: true, lookups: true, faults: failovers, divisor: 4},

	{name: "no-fence", hold: true, lookups: true, unfenced: true, faults: cuts, divisor: 1, mustFind: tookEffectTwice},
	{name: "no-lock", hold: true, faults: cuts, mutation: noLock, mustFind: ranAgain},
	{name: "no-owner-check", hold: true, faults: cuts, divisor: 20, mutation: noOwnerCheck, mustFind: ranAgain},
	{name: "no-renewal", renewing: true, mutation: noRenewal, mustFind: ranAgain},
	{
		name: "no-replica-released", topology: "sentinel", confirmed: true, faults: []injector{masterKilledUnderBurst},
		release: "0631488", mustFind: ranAgain,
	},
}
