SELECT * FROM kinds WHERE t = 'é';
SELECT sum(n), min(unpadded) FROM bulk;
INSERT INTO kinds (t) VALUES ('next') RETURNING id > 1;
INSERT INTO parts VALUES (1, 'two') RETURNING note;
SET ROLE reader;
TABLE summary;
