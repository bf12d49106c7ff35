BEGIN TRANSACTION;
CREATE TABLE probstream_alerts (
	"key" TEXT, 
	window_start TEXT, 
	window_end TEXT, 
	pane TEXT NOT NULL, 
	alert TEXT NOT NULL, 
	chance DOUBLE NOT NULL, 
	key_id BLOB NOT NULL, 
	key_utf8 BLOB, 
	start_us BIGINT NOT NULL, 
	end_us BIGINT NOT NULL, 
	PRIMARY KEY (start_us, key_id, alert)
);
CREATE TABLE probstream_episodes (
	id TEXT NOT NULL, 
	rule_id TEXT NOT NULL, 
	"key" TEXT, 
	value DOUBLE, 
	start_us BIGINT NOT NULL, 
	end_us BIGINT NOT NULL, 
	fired_us BIGINT NOT NULL, 
	resolved_us BIGINT, 
	key_id BLOB NOT NULL, 
	key_utf8 BLOB, 
	PRIMARY KEY (id)
);
INSERT INTO "probstream_episodes" VALUES('8c838c2f1328bf77f6fa','cab632ae3c699530ad5c','eu,v1',1.5,0,60000000,0,NULL,X'6B65752C7631',NULL);
CREATE TABLE probstream_labels (
	serial TEXT NOT NULL, 
	"key" TEXT, 
	key_id BLOB NOT NULL, 
	time_us BIGINT NOT NULL, 
	dist TEXT NOT NULL, 
	truth TEXT NOT NULL, 
	PRIMARY KEY (serial)
);
INSERT INTO "probstream_labels" VALUES('9bb4e481da76d472','eu,v1',X'6B65752C7631',40000000,'{"car": 0.5, "label-0": 0.0625, "label-1": 0.0625, "label-2": 0.0625, "label-3": 0.0625, "label-4": 0.0625, "label-5": 0.0625, "label-6": 0.0625, "label-7": 0.0625}','"car"');
INSERT INTO "probstream_labels" VALUES('7f942d5fdee070db','eu,v1',X'6B65752C7631',80000000,'{"car": 0.5, "label-0": 0.0625, "label-1": 0.0625, "label-2": 0.0625, "label-3": 0.0625, "label-4": 0.0625, "label-5": 0.0625, "label-6": 0.0625, "label-7": 0.0625}','"car"');
CREATE TABLE probstream_outbox (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	receiver TEXT NOT NULL, 
	event TEXT NOT NULL, 
	holder TEXT, 
	leased_until_us BIGINT
);
CREATE TABLE probstream_rejects (
	id INTEGER NOT NULL, 
	rejected_at TEXT NOT NULL, 
	reason TEXT NOT NULL, 
	place TEXT NOT NULL, 
	record TEXT NOT NULL, 
	late BOOLEAN NOT NULL, 
	digest BLOB NOT NULL, 
	dated_us BIGINT, 
	PRIMARY KEY (id), 
	UNIQUE (digest)
);
CREATE TABLE probstream_rollups (
	id INTEGER NOT NULL, 
	"key" TEXT, 
	length_us BIGINT NOT NULL, 
	bucket_us BIGINT NOT NULL, 
	pane TEXT NOT NULL, 
	items BIGINT NOT NULL, 
	windows BIGINT NOT NULL, 
	key_id BLOB NOT NULL, 
	key_utf8 BLOB, 
	start_us BIGINT NOT NULL, 
	end_us BIGINT NOT NULL, 
	sketch BLOB NOT NULL, 
	PRIMARY KEY (id)
);
CREATE TABLE probstream_rules (
	id TEXT NOT NULL, 
	rule TEXT NOT NULL, 
	scope TEXT NOT NULL, 
	version BIGINT NOT NULL, 
	begin_us BIGINT NOT NULL, 
	revision BIGINT, 
	clock_us BIGINT, 
	judged_at TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "probstream_rules" VALUES('cab632ae3c699530ad5c','count(car)>=1','{}',1,0,2,120000000,'2026-12-24T18:47:09.862838Z');
CREATE TABLE probstream_store (
	format INTEGER NOT NULL, 
	window_seconds DOUBLE, 
	slide_seconds DOUBLE, 
	gap_seconds DOUBLE, 
	settings TEXT, 
	revision BIGINT NOT NULL, 
	written_at TEXT, 
	written_us BIGINT, 
	identity TEXT NOT NULL, 
	longest_us BIGINT NOT NULL, 
	horizon_us BIGINT, 
	key_columns TEXT, 
	labelled BOOLEAN, 
	PRIMARY KEY (format)
);
INSERT INTO "probstream_store" VALUES(3,60.0,60.0,NULL,'{"windows": {"size": 60.0}, "summary": {"aggregates": ["count", "sum", "avg", "distinct", "repeat-rate", "quantiles", "top"], "quantiles": [0.25, 0.75, 0.9], "top": 10, "epsilon": 0.03, "delta": 0.05, "rank_error": 0.005, "seed": 0}, "labels": false, "slim": true}',2,'2026-12-24T18:47:09.524969Z',1798138029524969,'83914c98b263a15d',60000000,NULL,'[["region", "model"]]',1);
CREATE TABLE probstream_windows (
	id INTEGER NOT NULL, 
	"key" TEXT, 
	window_start TEXT, 
	window_end TEXT, 
	pane TEXT NOT NULL, 
	items BIGINT NOT NULL, 
	count DOUBLE, 
	count_stddev DOUBLE, 
	sum DOUBLE, 
	sum_stddev DOUBLE, 
	avg DOUBLE, 
	p_empty DOUBLE, 
	distinct_count DOUBLE, 
	distinct_count_low DOUBLE, 
	distinct_count_high DOUBLE, 
	repeat_rate DOUBLE, 
	repeat_rate_low DOUBLE, 
	repeat_rate_high DOUBLE, 
	median DOUBLE, 
	median_low DOUBLE, 
	median_high DOUBLE, 
	quantiles JSON, 
	top JSON, 
	min DOUBLE, 
	min_low DOUBLE, 
	min_high DOUBLE, 
	max DOUBLE, 
	max_low DOUBLE, 
	max_high DOUBLE, 
	chances JSON, 
	checked BIGINT, 
	brier DOUBLE, 
	calibration_error DOUBLE, 
	accuracy DOUBLE, 
	observed_accuracy DOUBLE, 
	disjoint BOOLEAN NOT NULL, 
	revision BIGINT NOT NULL, 
	key_id BLOB NOT NULL, 
	key_utf8 BLOB, 
	start_us BIGINT NOT NULL, 
	end_us BIGINT NOT NULL, 
	sketch BLOB NOT NULL, 
	job_sketch BLOB, 
	PRIMARY KEY (id)
);
INSERT INTO "probstream_windows" VALUES(1,'eu,v1','1970-01-01T00:00:00Z','1970-01-01T00:01:00Z','on_time',3,3.0,0.0,NULL,NULL,NULL,0.0,2.283203125,2.283203125,2.283203125,4.6875,4.6875,4.6875,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,0.28125,0.5,NULL,NULL,1,2,X'6B65752C7631',NULL,0,60000000,X'505AF3030000F211505353030E0000007B227472757468223A747275657D20000000480000009000010093240000003B00000018040012081700010200000C001F101800002120011F00053C0000240000040000020050040000000309000502002208400B0022F03F08000C020022C8BF12000F08002592F8BF0A576D1065C8C860003F80C63F10005D7373AB3B3FB2A200E8006FE83F07000000040009002001726C6162656C2D36070012340700123507001230070012310700123207001237070042336361722F010457010C020022F87F12000C080021F0FF1800234001A700048F0112D237010510001BE010001310300013B0180004080013AE10000402000418000408000F2000BD13F8F00004200113D010001FF0EF015B04A701040800D0E03F030000006361721DCC3C56',X'505AD9010000F20550535303020000007B7D20000000480000009000010093240000003B00000018040012081700010200080C0040000008400600400000F03F06000E020022F8BF14001FC80800267373AB3B3FB2A200680092E83F0A576D1065C8C870002F80C610005E5F030000000704000CA26361726C6162656C2D30070012310700123207001233070012340700123507001236070012372F010457010C02002AF87F120004100021F0FF180070400140FDB44C14');
INSERT INTO "probstream_windows" VALUES(2,'eu,v1','1970-01-01T00:01:00Z','1970-01-01T00:02:00Z','on_time',3,3.0,0.0,NULL,NULL,NULL,0.0,2.283203125,2.283203125,2.283203125,4.6875,4.6875,4.6875,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,0.28125,0.5,NULL,NULL,1,2,X'6B65752C7631',NULL,60000000,120000000,X'505AF3030000F211505353030E0000007B227472757468223A747275657D20000000480000009000010093240000003B00000018040012081700010200000C001F101800002120011F00053C0000240000040000020050040000000309000502002208400B0022F03F08000C020022C8BF12000F08002592F8BF0A576D1065C8C860003F80C63F10005D7373AB3B3FB2A200E8006FE83F07000000040009002001726C6162656C2D36070012340700123507001230070012310700123207001237070042336361722F010457010C020022F87F12000C080021F0FF1800234001A700048F0112D237010510001BE010001310300013B0180004080013AE10000402000418000408000F2000BD13F8F00004200113D010001FF0EF015B04A701040800D0E03F030000006361721DCC3C56',X'505AD9010000F20550535303020000007B7D20000000480000009000010093240000003B00000018040012081700010200080C0040000008400600400000F03F06000E020022F8BF14001FC80800267373AB3B3FB2A200680092E83F0A576D1065C8C870002F80C610005E5F030000000704000CA26361726C6162656C2D30070012310700123207001233070012340700123507001236070012372F010457010C02002AF87F120004100021F0FF180070400140FDB44C14');
CREATE INDEX probstream_windows_by_end ON probstream_windows (end_us);
CREATE INDEX probstream_windows_by_revision ON probstream_windows (revision);
CREATE UNIQUE INDEX probstream_windows_by_key ON probstream_windows (key_id, start_us);
CREATE INDEX probstream_windows_by_time ON probstream_windows (window_start);
CREATE INDEX probstream_windows_by_start ON probstream_windows (start_us, key_id);
CREATE UNIQUE INDEX probstream_rollups_by_bucket ON probstream_rollups (length_us, bucket_us, key_id);
CREATE INDEX probstream_labels_by_time ON probstream_labels (time_us, key_id);
CREATE INDEX probstream_episodes_by_rule ON probstream_episodes (rule_id, resolved_us);
CREATE INDEX probstream_outbox_by_receiver ON probstream_outbox (receiver, id);
CREATE VIEW probstream_top_values AS SELECT w.key AS "key", w.window_start AS "window_start", w.window_end AS "window_end", w.pane AS "pane", CAST(json_extract(e.value, '$.value') AS TEXT) AS "value", CAST(json_extract(e.value, '$.count') AS DOUBLE PRECISION) AS "count", CAST(json_extract(e.value, '$.stddev') AS DOUBLE PRECISION) AS "count_stddev", CAST(json_extract(e.value, '$.low') AS DOUBLE PRECISION) AS "count_low", CAST(json_extract(e.value, '$.high') AS DOUBLE PRECISION) AS "count_high", CAST(json_extract(e.value, '$.p_seen') AS DOUBLE PRECISION) AS "p_seen", CAST(json_extract(e.value, '$.checked_count') AS DOUBLE PRECISION) AS "checked_count", CAST(json_extract(e.value, '$.observed') AS BIGINT) AS "observed", CAST(json_extract(e.value, '$.z') AS DOUBLE PRECISION) AS "z", CAST(json_extract(e.value, '$.missed') AS BIGINT) AS "missed", CAST(json_extract(e.value, '$.corrected') AS DOUBLE PRECISION) AS "corrected", CAST(json_extract(e.value, '$.corrected_ci_low') AS DOUBLE PRECISION) AS "corrected_ci_low", CAST(json_extract(e.value, '$.corrected_ci_high') AS DOUBLE PRECISION) AS "corrected_ci_high", CAST(json_extract(e.value, '$.predicted') AS BIGINT) AS "predicted", CAST(json_extract(e.value, '$.precision') AS DOUBLE PRECISION) AS "precision", CAST(json_extract(e.value, '$.recall') AS DOUBLE PRECISION) AS "recall", CAST(json_extract(e.value, '$.share') AS DOUBLE PRECISION) AS "share", w.start_us AS "start_us", w.end_us AS "end_us", w.disjoint AS "disjoint", e.key + 1 AS "rank" FROM probstream_windows AS w, json_each(w.top) AS e;
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('probstream_outbox',1);
COMMIT;
